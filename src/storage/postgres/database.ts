import type { Client, ClientBase, ClientConfig, Pool } from 'pg';
import { PitstopValidationError } from '../../errors.js';
import { loadPeer } from '../../load-peer.js';
import type { Sql } from '../sql/sql.js';
import { digest, type Tables } from '../sql/tables.js';
import { query, sqlStateOf } from './query.js';
import { setUp } from './setup.js';

/** A serialization failure, under a stricter default isolation than ours, and a deadlock. */
const ROLLED_BACK = new Set<string | undefined>(['40001', '40P01']);
const MAX_TRIES = 100;

/** A pool, our own or the app's, whose tables are ready. */
export class Database {
  /** Where the wake-ups of these tables go. */
  readonly channel: string;

  private constructor(
    private readonly pool: Pool,
    readonly tables: Tables,
    readonly close: () => Promise<void>,
  ) {
    this.channel = `pitstop_${digest(tables.messages.render(String).text)}`;
  }

  static async open(options: { uri?: string; pool?: object; table?: string }): Promise<Database> {
    if ((options.uri === undefined) === (options.pool === undefined)) {
      throw new PitstopValidationError('The PostgreSQL backend needs either "uri" or "pool".');
    }
    const pool = options.uri === undefined ? asPool(options.pool) : await createPool(options.uri);
    // The pool drops an idle client that breaks, but an unheard 'error' would end the process.
    const ignore = () => undefined;
    pool.on('error', ignore);
    const close = async () => {
      if (options.pool) pool.off('error', ignore);
      else await pool.end();
    };

    try {
      return new Database(pool, await setUp(pool, options.table), close);
    } catch (error) {
      await close();
      throw error;
    }
  }

  /** Runs one statement: in the caller's session, or else as a transaction of its own. */
  async query<T>(statement: Sql, session?: ClientBase): Promise<T[]> {
    if (session) return query(session, statement);
    for (let tries = 1; ; tries++) {
      try {
        return await query(this.pool, statement);
      } catch (error) {
        if (!ROLLED_BACK.has(sqlStateOf(error)) || tries === MAX_TRIES) throw error;
      }
    }
  }

  /** A client with the pool's settings that takes no place in it: the pool may have only one. */
  createClient(): Client {
    const pool = this.pool as Pool & { Client: new (config: ClientConfig) => Client };
    return new pool.Client(pool.options);
  }
}

async function createPool(uri: string): Promise<Pool> {
  const { default: pg } = await loadPeer('pg', 'The PostgreSQL backend', () => import('pg'));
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
  return new pg.Pool(config);
}

function asPool(value: unknown): Pool {
  const pool = value as { query?: unknown; Client?: unknown } | null;
  if (typeof pool?.query === 'function' && typeof pool.Client === 'function') return value as Pool;
  throw new PitstopValidationError('"pool" must be a Pool of the pg package, not a single client.');
}
