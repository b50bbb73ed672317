import { setTimeout } from 'node:timers';
import type { Client, ClientConfig, Pool, PoolClient } from 'pg';
import { type Deadline, within } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { loadPeer } from '../../core/load-peer.js';

/** How long closing waits for the server before it cuts the connections. */
const GOODBYE = 2_000;

/** A pool of Pitstop's own has this many connections for each of its two uses. */
const OWN = { share: 10, lendable: 20 };

export interface PoolHandle {
  pool: Pool;
  /** How many of its connections Pitstop may use at once. */
  share: number;
  /** How many more may be in the hands of transactional handlers. */
  lendable: number;
  close: () => Promise<void>;
}

/** A broken connection fails its own query, but an unheard 'error' would end the process too. */
export const ignore = () => undefined;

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
  const share = Math.max(1, Math.floor(max / 2));
  const lendable = Math.max(0, max - share - 1);
  return { pool, share, lendable, close: () => Promise.resolve(void pool.off('error', ignore)) };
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
    // `pg` takes any other text for a database's name, which the server's error would repeat.
    if (!/^(postgres(ql)?:\/\/|socket:|\/)/i.test(uri)) throw new TypeError('Invalid URL');
    new pg.Client(config);
  } catch (error) {
    if (!/Invalid URL|URI malformed/.test((error as Error).message)) throw error;
    // No cause: it may hold the URI, and so the password.
    throw new PitstopValidationError(
      '"uri" must look like postgres://user:password@host:5432/database, with any special ' +
        'character in the password percent-encoded.',
    );
  }

  // The pool forgets a client that it has told to end, though a silent one stays open.
  const open = new Set<Client>();
  class TrackedClient extends pg.Client {
    constructor(settings?: ClientConfig) {
      super(settings);
      open.add(this.once('end', () => open.delete(this)));
    }
  }
  const pool = new pg.Pool({ ...config, max: OWN.share + OWN.lendable, Client: TrackedClient }).on(
    'error',
    ignore,
  );
  const close = async () => {
    setTimeout(() => open.forEach(cut), GOODBYE).unref();
    await pool.end();
  };
  return { pool, ...OWN, close };
}

/** A connection of the pool. One that comes after the deadline goes straight back. */
export async function connect(pool: Pool, deadline: Deadline | undefined): Promise<PoolClient> {
  let connecting: Promise<PoolClient> | undefined;
  try {
    return await within(deadline, () => (connecting = pool.connect()));
  } catch (error) {
    connecting?.then((client) => client.release(), ignore);
    throw error;
  }
}

/** A client with the pool's settings that takes no place in it: the pool may have only one. */
export function clientBeside(pool: Pool): Client {
  return new (pool as Pool & { Client: new (config: ClientConfig) => Client }).Client(pool.options);
}

/** Closes a connection without waiting for the server. What it had in flight rejects. */
export function cut(client: Client): void {
  client.connection.stream.destroy();
}
