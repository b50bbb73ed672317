import type { ClientBase, Pool } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { join, quote, sql, type Sql } from '../sql/sql.js';
import { Tables } from '../sql/tables.js';
import { revokeFromVisitors } from './exposure.js';
import { journalTableExists } from './journal-layout.js';
import { addColumnsStatement, DIALECT } from './layout.js';
import { findTables, type TableLocation } from './table-location.js';
import { connect, ignore } from './pool.js';
import { query } from './query.js';
import { explainSetupError, withGrantAdvice } from './setup-errors.js';

/**
 * Creates the tables if they are missing. The returned names include the schema, because a caller's
 * session may have a different `search_path`.
 */
export async function setUp(
  pool: Pool,
  location: TableLocation,
  deadline?: Deadline,
): Promise<Tables> {
  const tables = new Tables(location.table);
  const client = await connect(pool, deadline);
  client.on('error', ignore);
  let failed = false;
  try {
    return await within(deadline, () => setUpInTransaction(client, pool, location));
  } catch (error) {
    failed = true;
    throw explainSetupError(error as Error, tables);
  } finally {
    // After a failure the connection is closed, which rolls its transaction back.
    client.release(failed);
    client.off('error', ignore);
  }
}

async function setUpInTransaction(
  client: ClientBase,
  pool: Pool,
  location: TableLocation,
): Promise<Tables> {
  await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
  // The boot has its own deadline. The role's timeouts would fail a replica that is only waiting
  // for another replica's set-up.
  await client.query('SET LOCAL lock_timeout = 0; SET LOCAL statement_timeout = 0');
  // Without this lock, `IF NOT EXISTS` can still fail when two replicas boot at once.
  const lock = `pitstop:${new Tables(location.table).name}`;
  await query(client, sql`SELECT pg_advisory_xact_lock(hashtext(${lock}))`);
  const { tables, role } = await findTables(client, pool, location);
  await createMissing(client, tables, role);
  await client.query('COMMIT');
  return tables;
}

async function createMissing(client: ClientBase, tables: Tables, role: string): Promise<void> {
  const messages = tables.nameOf('');
  const meta = tables.nameOf('_meta');
  const existing = await query<{ name: string; has_journal: boolean }>(
    client,
    sql`SELECT tablename AS name, ${journalTableExists(tables)} AS has_journal FROM pg_tables
        WHERE schemaname = ${tables.schema} AND tablename IN (${messages}, ${meta})`,
  );

  const schema = quote(tables.schema ?? 'public');
  if (existing.some(({ name }) => name === meta)) {
    const journal = existing[0]!.has_journal ? [tables.journal] : [];
    const all = join([tables.messages, tables.meta, ...journal]).render(String).text;
    const grant =
      `GRANT USAGE ON SCHEMA ${schema} TO ${role}; ` +
      `GRANT SELECT, INSERT, UPDATE, DELETE ON ${all} TO ${role}`;
    tables.throwIfNewer(await withGrantAdvice(grant, () => query(client, tables.selectVersions())));
  }
  // If both tables exist, no DDL is run: it would wait for every open transaction, and it needs
  // more privileges.
  if (existing.length === 2) return;
  const hasMessages = existing.some(({ name }) => name === messages);
  await withGrantAdvice(`GRANT USAGE, CREATE ON SCHEMA ${schema} TO ${role}`, async () => {
    const needsOnlyMeta = hasMessages && (await isSetUp(client, tables));
    const statements = needsOnlyMeta ? tables.createMeta(DIALECT) : allStatements(tables);
    for (const statement of statements) await query(client, statement);
  });
  await revokeFromVisitors(client, [tables.messages, tables.meta]);
}

/**
 * Returns whether an existing messages table has been set up, and throws if it is a table of the
 * app. Either kind may be in use, so it must not be locked for DDL that changes nothing or fails.
 */
async function isSetUp(client: ClientBase, tables: Tables): Promise<boolean> {
  const index = tables.qualified('_next').render(String).text;
  const [found] = await query<{ is_indexed: boolean }>(
    client,
    sql`SELECT to_regclass(${index}) IS NOT NULL AS is_indexed,
          EXISTS (SELECT format, topic, visible_at, id FROM ${tables.messages} LIMIT 0)`,
  );
  return found!.is_indexed;
}

function allStatements(tables: Tables): Sql[] {
  const addedIndexes = tables.addedIndexes(DIALECT).values();
  return [...tables.create(DIALECT), addColumnsStatement(tables), ...addedIndexes];
}
