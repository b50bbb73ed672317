import { setTimeout } from 'node:timers';
import type { Client, ClientConfig, Pool, PoolClient } from 'pg';
import { type Deadline, within } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { loadPeer } from '../../core/load-peer.js';

/** How many milliseconds `close` waits for the server before it destroys the connections. */
const CLOSE_TIMEOUT = 2_000;

/** The connections of a pool that Pitstop creates, for each of their two uses. */
const OWN_POOL = { requestConnections: 10, handlerConnections: 20 };

export interface PoolHandle {
  pool: Pool;
  /** How many of the pool's connections Pitstop's own requests may use at once. */
  requestConnections: number;
  /** How many further connections transactional handlers may use at once. */
  handlerConnections: number;
  close: () => Promise<void>;
}

/**
 * A listener for 'error' events. A broken connection already rejects its query, but an 'error'
 * event with no listener would also crash the process.
 */
export const ignore = () => undefined;

/**
 * Wraps the app's pool, which is never ended. Pitstop's requests may use half of its connections,
 * and transactional handlers all but one of the rest.
 */
export function borrowPool(value: unknown): PoolHandle {
  const shape = value as { query?: unknown; Client?: unknown } | null;
  if (typeof shape?.query !== 'function' || typeof shape.Client !== 'function') {
    throw new PitstopValidationError(
      '"pool" must be a Pool of the pg package, not a single client.',
    );
  }
  if (Reflect.get((value as Pool).options, 'binary')) {
    throw new PitstopValidationError(
      '"pool" has `binary` on, which no query can turn off. Give Pitstop a "uri" or another pool.',
    );
  }
  const pool = (value as Pool).on('error', ignore);
  const { max = 10 } = pool.options;
  const requestConnections = Math.max(1, Math.floor(max / 2));
  const handlerConnections = Math.max(0, max - requestConnections - 1);
  const close = () => {
    pool.off('error', ignore);
    return Promise.resolve();
  };
  return { pool, requestConnections, handlerConnections, close };
}

export async function createPool(uri: string): Promise<PoolHandle> {
  const { default: pg } = await loadPeer<typeof import('pg')>('pg', 'The PostgreSQL backend');
  const config = {
    connectionString: uri,
    fallback_application_name: 'pitstop',
    connectionTimeoutMillis: 30_000,
    keepAlive: true,
    keepAliveInitialDelayMillis: 10_000,
  };
  try {
    // `pg` treats any other text as a database name. The server's error would then quote it,
    // password included.
    if (!/^(postgres(ql)?:\/\/|socket:|\/)/i.test(uri)) throw new TypeError('Invalid URL');
    // The constructor parses the URI, and does not connect.
    new pg.Client(config);
  } catch (error) {
    if (!/Invalid URL|URI malformed/.test((error as Error).message)) throw error;
    // The original error is not attached as `cause`, because it may contain the URI's password.
    throw new PitstopValidationError(
      '"uri" must look like postgres://user:password@host:5432/database, with any special ' +
        'character in the password percent-encoded.',
    );
  }

  // The pool forgets a client once it has told it to end, but the socket stays open if the server
  // does not answer. The clients are tracked here so that `close` can destroy such sockets.
  const openClients = new Set<Client>();
  class TrackedClient extends pg.Client {
    constructor(settings?: ClientConfig) {
      super(settings);
      this.once('end', () => openClients.delete(this));
      openClients.add(this);
    }
  }
  const pool = new pg.Pool({
    ...config,
    max: OWN_POOL.requestConnections + OWN_POOL.handlerConnections,
    Client: TrackedClient,
  }).on('error', ignore);
  const close = async () => {
    setTimeout(() => openClients.forEach(destroyConnection), CLOSE_TIMEOUT).unref();
    await pool.end();
  };
  return { pool, ...OWN_POOL, close };
}

/**
 * Checks a connection out of the pool. If it arrives after the deadline, it is released at once.
 */
export async function connect(pool: Pool, deadline: Deadline | undefined): Promise<PoolClient> {
  let connecting: Promise<PoolClient> | undefined;
  try {
    return await within(deadline, () => {
      connecting = pool.connect();
      return connecting;
    });
  } catch (error) {
    connecting?.then((client) => client.release(), ignore);
    throw error;
  }
}

/** Closes a connection without waiting for the server. Its pending queries reject. */
export function destroyConnection(client: Client): void {
  client.connection.stream.destroy();
}
