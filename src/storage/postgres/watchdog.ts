import type { Pool } from 'pg';
import { unique } from '../../core/unique.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import { clientBeside, cut, ignore } from './pool.js';
import { query } from './query.js';

/** How long a statement goes unanswered before the server is asked about it. */
const QUIET = 20_000;
const INQUIRY = 10_000;

/**
 * Runs a statement, and gives up if its connection has gone silent, as after a failover. A plain
 * timeout would also fail long scans, and leave in the server each statement that waits for a lock.
 */
export async function queryWatched<T>(pool: Pool, statement: Sql): Promise<T[]> {
  // A pooler hides the server's process id, so the statement is found by its text.
  const label = `/* pitstop ${unique()} */`;
  const client = await pool.connect();
  client.on('error', ignore);

  let outcome: 'answered' | 'failed' | undefined;
  let timer: NodeJS.Timeout | undefined;
  try {
    const rows = await new Promise<T[]>((resolve, reject) => {
      const wait = () => {
        if (!outcome) timer = setTimeout(() => void inquire(), QUIET);
      };
      const inquire = async () => ((await isRunning(pool, label)) ? wait() : reject(silence()));
      wait();
      query<T>(client, sql`${raw(label)} ${statement}`).then(resolve, reject);
    });
    outcome = 'answered';
    return rows;
  } finally {
    outcome ??= 'failed';
    clearTimeout(timer);
    client.release(outcome === 'failed');
    client.off('error', ignore);
  }
}

/** Whether a new connection finds the server at work on the statement, not waiting to answer it. */
async function isRunning(pool: Pool, label: string): Promise<boolean> {
  const client = clientBeside(pool).on('error', ignore);
  const limit = setTimeout(() => cut(client), INQUIRY);
  try {
    await client.connect();
    const found = await query(
      client,
      sql`SELECT FROM pg_stat_activity WHERE starts_with(query, ${label})
          AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'`,
    );
    return found.length > 0;
  } catch {
    return false;
  } finally {
    void client.end().then(() => clearTimeout(limit));
  }
}

function silence(): Error {
  return new Error(`The connection to PostgreSQL has been silent for ${QUIET / 1000} seconds.`);
}
