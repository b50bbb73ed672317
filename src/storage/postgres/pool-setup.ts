import { within, type Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { sql } from '../sql/sql.js';
import type { PoolHandle } from './pool.js';
import { query } from './query.js';
import { withSeparateClient } from './separate-connection.js';
import { queryWithDeadline } from './watchdog.js';

interface ConnectionSettings {
  role: string;
  search_path: string;
  /** Whether the role is another than the one that logged in, or a `SET` gave the `search_path`. */
  is_changed: boolean;
}

const READ_SETTINGS = sql`
  SELECT current_user AS role, setting AS search_path,
    source = 'session' OR current_user <> (
      SELECT usename FROM pg_stat_activity WHERE pid = pg_backend_pid()
    ) AS is_changed
  FROM pg_settings WHERE name = 'search_path'`;

/**
 * Throws if the pool prepares its connections in a way that `connectLikePool` cannot repeat, such
 * as in its own `connect` method. Only a pool that changes its sessions costs a connection here.
 */
export async function refuseUnrepeatableSetup(
  { pool, handlerConnections }: PoolHandle,
  deadline?: Deadline,
): Promise<void> {
  const [pooled] = (await queryWithDeadline<ConnectionSettings>(pool, READ_SETTINGS, deadline)) as [
    ConnectionSettings,
  ];
  if (!pooled.is_changed) return;
  const [separate] = (await within(deadline, () =>
    withSeparateClient(pool, (client) => query<ConnectionSettings>(client, READ_SETTINGS)),
  )) as [ConnectionSettings];

  // Pitstop's own statements name their schema, so `search_path` matters only to handlers.
  const runsHandlersSeparately = handlerConnections === 0;
  const compared = runsHandlersSeparately
    ? (['role', 'search_path'] as const)
    : (['role'] as const);
  const name = compared.find((each) => pooled[each] !== separate[each]);
  if (!name) return;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `The connections of "pool" have the ${name} ${show(pooled[name])}, but one that Pitstop opens ` +
      `beside the pool gets ${show(separate[name])}. Set it where Pitstop can repeat it: in the ` +
      "pool's `onConnect`, `verify` or `options`, or in a listener of its 'connect' event.",
  );
}
