import type { Pool, PoolClient } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { unique } from '../../core/unique.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import { connect, destroyConnection, ignore } from './pool.js';
import { isLockTimeout, isRefusal, query } from './query.js';
import { connectLikePool, createSeparateClient } from './separate-connection.js';

/** The milliseconds allowed for connecting again and terminating an overdue statement. */
const TERMINATE_TIMEOUT = 10_000;
/**
 * A statement that was allowed fewer milliseconds than this may have finished just too late, so its
 * timeout does not show that the connection has gone silent.
 */
const MIN_SILENCE = 250;
const OVERDUE = Symbol('overdue');

/**
 * Runs a statement, and terminates it on the server when its deadline passes. `statement_timeout`
 * cannot do this job: setting it costs a round trip behind a pooler, and it does not interrupt a
 * commit that waits for a standby.
 */
export async function queryWithDeadline<T>(pool: Pool, statement: Sql, deadline?: Deadline) {
  // A pooler hides the server's process id, so `terminate` finds the statement by this label.
  const label = `/* pitstop ${unique()} */`;
  const client = (await connect(pool, deadline)).on('error', ignore);

  const time = deadline?.serverTime();
  let reusable = false;
  let timer: NodeJS.Timeout | undefined;
  try {
    const answer = () =>
      new Promise<T[] | typeof OVERDUE>((resolve, reject) => {
        // Wait one more tick: if this process was frozen, the answer may already be in the socket.
        if (time) timer = setTimeout(() => setImmediate(resolve, OVERDUE), time);
        query<T>(client, sql`${raw(label)} ${statement}`).then(resolve, reject);
      });
    const rows = await within(deadline, answer);
    reusable = rows !== OVERDUE;
    if (rows !== OVERDUE) return rows;
  } catch (error) {
    reusable = isLockTimeout(error) || isRefusal(error);
    throw error;
  } finally {
    clearTimeout(timer);
    client.release(!reusable);
    client.off('error', ignore);
  }
  throw new Error(await terminate(pool, label, time! >= MIN_SILENCE));
}

/**
 * Terminates the labelled statement from a new connection. Returns a sentence on the cause of the
 * timeout, for the error.
 */
async function terminate(pool: Pool, label: string, hadEnoughTime: boolean): Promise<string> {
  const client = createSeparateClient(pool).on('error', ignore);
  const timer = setTimeout(() => destroyConnection(client), TERMINATE_TIMEOUT).unref();
  try {
    await connectLikePool(pool, client);
    // A statement belongs to the role that logged in. A role that the pool has set in its place may
    // neither see that statement nor end it.
    await client.query('BEGIN; SET LOCAL SESSION AUTHORIZATION DEFAULT; SET LOCAL ROLE NONE');
    const [found] = await query<{ waits: string | null }>(
      client,
      sql`SELECT wait_event_type || ': ' || wait_event AS waits, pg_terminate_backend(pid)
          FROM pg_stat_activity WHERE starts_with(query, ${label}) AND state = 'active'`,
    );
    await client.query('COMMIT');
    if (found) {
      return `PostgreSQL was still ${found.waits ? `waiting (${found.waits})` : 'running the statement'}.`;
    }
    if (!hadEnoughTime) return 'The request spent its time waiting for a connection.';
    await closeIdleConnections(pool);
    return 'The connection to PostgreSQL went silent.';
  } catch {
    return 'PostgreSQL does not answer on a new connection either.';
  } finally {
    void client.end().then(() => clearTimeout(timer));
  }
}

/**
 * Closes the pool's idle connections. When one connection has gone silent, the others most likely
 * have too, and each would make another request time out.
 */
async function closeIdleConnections(pool: Pool): Promise<void> {
  const drop = (client: PoolClient) => client.on('error', ignore).release(true);
  const spare = pool.idleCount - pool.waitingCount;
  await Promise.all(Array.from({ length: spare }, () => pool.connect().then(drop, ignore)));
}
