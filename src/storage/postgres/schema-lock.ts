// A change of the schema needs a lock that waits for open transactions, and every write to the
// table queues behind that wait. So the change gives up quickly, and is tried again later.
//
// That alone would never get past autovacuum, which PostgreSQL cancels only for a statement that
// has waited for `deadlock_timeout`. So the change first waits for the weaker lock that a vacuum
// holds. No read or write queues behind that one.
import type { ClientBase } from 'pg';
import { sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { query } from './query.js';

/** Limits how long each later statement of the transaction waits for a lock. */
export const WAIT_BRIEFLY = `SET LOCAL lock_timeout = '100ms'`;

/** The milliseconds that a vacuum gets to end, once PostgreSQL has had the time to cancel it. */
const VACUUM_END_TIME = 5_000;

/** Builds the condition that some connection is building an index on the table with this OID. */
export function isBeingIndexed(table: Sql): Sql {
  return sql`EXISTS (
    SELECT FROM pg_locks JOIN pg_stat_progress_create_index USING (pid) WHERE relation = ${table}
  )`;
}

/**
 * Keeps any vacuum off the messages table until the client's transaction ends. Rejects with a lock
 * timeout if one is running that PostgreSQL does not cancel: a manual one, or one against
 * wraparound.
 *
 * `mayChange` is a condition on the table's row in `pg_class`. If it is false, nothing is locked,
 * so that a role whose change will be refused does not cancel a vacuum with each try. Nothing is
 * locked during an index build either. A concurrent build waits for every older statement, so a
 * long wait for its lock would be a deadlock, which PostgreSQL would end by cancelling that build.
 */
export async function lockOutVacuum(
  client: ClientBase,
  { messages }: Tables,
  mayChange: Sql,
): Promise<void> {
  const table = messages.render(String).text;
  const allowed = await query(
    client,
    sql`SELECT set_config('statement_timeout', '0', true),
          set_config('lock_timeout', (setting::bigint + ${VACUUM_END_TIME})::text, true)
        FROM pg_class, pg_settings
        WHERE pg_class.oid = to_regclass(${table}) AND name = 'deadlock_timeout' AND ${mayChange}
          AND NOT ${isBeingIndexed(sql`pg_class.oid`)}`,
  );
  if (allowed.length > 0) await client.query(`LOCK ${table} IN SHARE UPDATE EXCLUSIVE MODE`);
}
