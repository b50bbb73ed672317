import type { Client, ClientBase, Pool } from 'pg';
import { PitstopValidationError } from '../../core/errors.js';
import type { Sql } from '../sql/sql.js';
import { digest, type Tables } from '../sql/tables.js';
import { borrowPool, clientBeside, createPool } from './pool.js';
import { query, sqlStateOf } from './query.js';
import { setUp } from './setup.js';
import { queryWatched } from './watchdog.js';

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
    const { pool, close } =
      options.uri === undefined ? borrowPool(options.pool) : await createPool(options.uri);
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
        return await queryWatched(this.pool, statement);
      } catch (error) {
        if (!ROLLED_BACK.has(sqlStateOf(error)) || tries === MAX_TRIES) throw error;
      }
    }
  }

  createClient(): Client {
    return clientBeside(this.pool);
  }
}
