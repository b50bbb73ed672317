import type { Pool, PoolClient } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { unique } from '../../core/unique.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import { clientBeside, connect, cut, ignore } from './pool.js';
import { isLockTimeout, isRefusal, query } from './query.js';

const INQUIRY = 10_000;
/** A statement that had less time than this may only just have missed it. */
const SILENCE = 250;
const OVERDUE = Symbol('overdue');

/**
 * Runs a statement, and ends it on the server when its time is up. `statement_timeout` would not
 * do: setting it takes a round trip behind a pooler, and it does not end a wait for a standby.
 */
export async function queryWatched<T>(pool: Pool, statement: Sql, deadline?: Deadline) {
  // A pooler hides the server's process id, so the statement is found by its text.
  const label = `/* pitstop ${unique()} */`;
  const client = (await connect(pool, deadline)).on('error', ignore);

  const time = deadline?.serverTime();
  let reusable = false;
  let timer: NodeJS.Timeout | undefined;
  try {
    const answer = () =>
      new Promise<T[] | typeof OVERDUE>((resolve, reject) => {
        // One more turn: after a freeze of this process, the answer may be waiting in its socket.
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
  throw new Error(await terminate(pool, label, time! >= SILENCE));
}

/** Ends the statement from a new connection, and says what it was found doing. */
async function terminate(pool: Pool, label: string, hadTime: boolean): Promise<string> {
  const client = clientBeside(pool).on('error', ignore);
  const limit = setTimeout(() => cut(client), INQUIRY).unref();
  try {
    await client.connect();
    const [found] = await query<{ waits: string | null }>(
      client,
      sql`SELECT wait_event_type || ': ' || wait_event AS waits, pg_terminate_backend(pid)
          FROM pg_stat_activity WHERE starts_with(query, ${label}) AND state = 'active'`,
    );
    if (found) {
      return `PostgreSQL was still ${found.waits ? `waiting (${found.waits})` : 'at work'}.`;
    }
    if (!hadTime) return 'Its time went on waiting for a connection.';
    await dropIdle(pool);
    return 'The connection to PostgreSQL went silent.';
  } catch {
    return 'PostgreSQL does not answer on a new connection either.';
  } finally {
    void client.end().then(() => clearTimeout(limit));
  }
}

/** What silenced one connection has most likely silenced all, and each would cost a deadline. */
async function dropIdle(pool: Pool): Promise<void> {
  const drop = (client: PoolClient) => client.on('error', ignore).release(true);
  const spare = pool.idleCount - pool.waitingCount;
  await Promise.all(Array.from({ length: spare }, () => pool.connect().then(drop, ignore)));
}
