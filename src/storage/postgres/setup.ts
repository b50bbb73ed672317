import type { ClientBase, Pool } from 'pg';
import { type Deadline, within } from '../../core/deadline.js';
import { sql } from '../sql/sql.js';
import { Tables } from '../sql/tables.js';
import { findTables, type Place } from './place.js';
import { connect, ignore } from './pool.js';
import { query, sqlStateOf } from './query.js';

const DIALECT = {
  key: sql`text COLLATE "C"`,
  bytes: sql`bytea`,
  // Each delivery leaves dead rows at the head of the index, where every claim has to pass them.
  tableOptions: sql`WITH (autovacuum_vacuum_scale_factor = 0.02)`,
};

/** Creates the tables if need be. Gives them with their schema, as a session may have another. */
export async function setUp(pool: Pool, place: Place, deadline?: Deadline): Promise<Tables> {
  const tables = new Tables(place.table);
  const client = await connect(pool, deadline);
  client.on('error', ignore);
  let failed = false;
  try {
    return await within(deadline, () => inTransaction(client, pool, place));
  } catch (error) {
    failed = true;
    // Class 42 is a missing column or right, and 3F a missing schema.
    throw /^(42|3F)/.test(sqlStateOf(error) ?? '') ? tables.unusable(error as Error) : error;
  } finally {
    // After a failure the connection is dropped, and its transaction with it.
    client.release(failed);
    client.off('error', ignore);
  }
}

async function inTransaction(client: ClientBase, pool: Pool, place: Place): Promise<Tables> {
  await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
  // `IF NOT EXISTS` alone fails when two replicas boot at once.
  const lock = `pitstop:${new Tables(place.table).name}`;
  await query(client, sql`SELECT pg_advisory_xact_lock(hashtext(${lock}))`);
  const tables = await findTables(client, pool, place);
  await createMissing(client, tables);
  await client.query('COMMIT');
  return tables;
}

async function createMissing(client: ClientBase, tables: Tables): Promise<void> {
  const [messages, meta] = [tables.nameOf(''), tables.nameOf('_meta')];
  const existing = await query<{ name: string }>(
    client,
    sql`SELECT tablename AS name FROM pg_tables
        WHERE schemaname = ${tables.schema} AND tablename IN (${messages}, ${meta})`,
  );

  if (existing.some(({ name }) => name === meta)) {
    tables.refuseNewer(await query(client, tables.selectVersions()));
  }
  // A later boot runs no DDL: it would wait for every open transaction, and needs more rights.
  if (existing.length < 2) {
    for (const statement of tables.create(DIALECT)) await query(client, statement);
    await query(client, tables.extension());
  }
}
