import type { Client } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { sql } from '../sql/sql.js';
import type { DatabaseAccess } from './database-access.js';
import { query } from './query.js';

/**
 * How often to compare process ids. A busy pooler may assign the same server connection twice by
 * chance, but hardly this many times in a row.
 */
const ROUNDS = 8;
const PID = sql`SELECT pg_backend_pid() AS pid`;
const DISABLE_TIMEOUTS = sql`
  SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN
    ('statement_timeout', 'lock_timeout', 'idle_session_timeout', 'transaction_timeout')`;

type Pid = { pid: number };

/**
 * Returns whether `client` has a server connection to itself, and if so disables the role's
 * timeouts on it. Behind a pooler in transaction mode, clients share server connections, so a
 * setting or a `LISTEN` would stay in effect for the next client.
 */
export async function prepareDedicatedConnection(
  database: DatabaseAccess,
  client: Client,
  timeout: number,
) {
  return new Countdown({ length: timeout }).run(async (deadline) => {
    const readOwnPid = async () => (await query<Pid>(client, PID))[0]!.pid;
    const firstPid = await readOwnPid();
    // A pooler invents the process id that it sends at connection start-up, so an id that matches
    // the real one proves that there is no pooler.
    const isDirect = firstPid === Reflect.get(client, 'processID');
    for (let round = 0; !isDirect && round < ROUNDS; round++) {
      const [other] = await database.query<Pid>(PID, { deadline });
      if (other!.pid === firstPid || (await readOwnPid()) !== firstPid) return false;
    }
    await query(client, DISABLE_TIMEOUTS);
    return true;
  });
}
