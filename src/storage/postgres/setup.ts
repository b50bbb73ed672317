import type { ClientBase, Pool } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { quote, sql } from '../sql/sql.js';
import { Tables } from '../sql/tables.js';
import { closeToVisitors } from './exposure.js';
import { addColumns, DIALECT } from './layout.js';
import { findTables, type TableLocation } from './table-location.js';
import { connect, ignore } from './pool.js';
import { query } from './query.js';
import { explain, granted } from './setup-errors.js';

/** Creates the tables if need be. Gives them with their schema, as a session may have another. */
export async function setUp(
  pool: Pool,
  place: TableLocation,
  deadline?: Deadline,
): Promise<Tables> {
  const tables = new Tables(place.table);
  const client = await connect(pool, deadline);
  client.on('error', ignore);
  let failed = false;
  try {
    return await within(deadline, () => inTransaction(client, pool, place));
  } catch (error) {
    failed = true;
    throw explain(error as Error, tables);
  } finally {
    // After a failure the connection is dropped, and its transaction with it.
    client.release(failed);
    client.off('error', ignore);
  }
}

async function inTransaction(
  client: ClientBase,
  pool: Pool,
  place: TableLocation,
): Promise<Tables> {
  await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
  // The boot has a deadline, and a role's limit would fail a replica that only waits its turn.
  await client.query('SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0');
  // `IF NOT EXISTS` alone fails when two replicas boot at once.
  const lock = `pitstop:${new Tables(place.table).name}`;
  await query(client, sql`SELECT pg_advisory_xact_lock(hashtext(${lock}))`);
  const { tables, role } = await findTables(client, pool, place);
  await createMissing(client, tables, role);
  await client.query('COMMIT');
  return tables;
}

async function createMissing(client: ClientBase, tables: Tables, role: string): Promise<void> {
  const [messages, meta] = [tables.nameOf(''), tables.nameOf('_meta')];
  const existing = await query<{ name: string }>(
    client,
    sql`SELECT tablename AS name FROM pg_tables
        WHERE schemaname = ${tables.schema} AND tablename IN (${messages}, ${meta})`,
  );

  const schema = quote(tables.schema ?? 'public');
  if (existing.some(({ name }) => name === meta)) {
    const both = sql`${tables.messages}, ${tables.meta}`.render(String).text;
    const grant =
      `GRANT USAGE ON SCHEMA ${schema} TO ${role}; ` +
      `GRANT SELECT, INSERT, UPDATE, DELETE ON ${both} TO ${role}`;
    tables.refuseNewer(await granted(grant, () => query(client, tables.selectVersions())));
  }
  // A later boot runs no DDL: it would wait for every open transaction, and needs more rights.
  if (existing.length === 2) return;
  await granted(`GRANT USAGE, CREATE ON SCHEMA ${schema} TO ${role}`, async () => {
    for (const statement of tables.create(DIALECT)) await query(client, statement);
    await query(client, addColumns(tables));
    for (const statement of tables.addedIndexes(DIALECT).values()) await query(client, statement);
  });
  await closeToVisitors(client, [tables.messages, tables.meta]);
}
