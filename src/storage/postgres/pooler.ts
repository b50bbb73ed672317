import type { Client } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { query } from './query.js';

/** A busy pooler may happen to give the same connection again, but not so often in a row. */
const ROUNDS = 8;
const PID = sql`SELECT pg_backend_pid() AS pid`;
const LIFT_TIMEOUTS = sql`
  SELECT set_config(name, '0', false) FROM pg_settings WHERE name IN
    ('statement_timeout', 'lock_timeout', 'idle_session_timeout', 'transaction_timeout')`;

type Pid = { pid: number };

/**
 * Gives whether this client has a connection to the server all to itself, and if so frees it from
 * the role's timeouts. Behind a pooler in transaction mode it has none, and whatever it set or
 * listened to would stay for the next user.
 */
export async function takeSession(database: Database, client: Client, length: number) {
  return new Countdown({ length }).run(async (deadline) => {
    const own = async () => (await query<Pid>(client, PID))[0]!.pid;
    const first = await own();
    // A pooler makes up the process id that it greets a client with.
    const direct = first === Reflect.get(client, 'processID');
    for (let round = 0; !direct && round < ROUNDS; round++) {
      const [other] = await database.query<Pid>(PID, { deadline });
      if (other!.pid === first || (await own()) !== first) return false;
    }
    await query(client, LIFT_TIMEOUTS);
    return true;
  });
}
