import type { Client, ClientBase, Pool } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { Turns } from '../../core/turns.js';
import type { Sql } from '../sql/sql.js';
import { digest, type Tables } from '../sql/tables.js';
import { borrowPool, clientBeside, createPool } from './pool.js';
import { query, sqlStateOf } from './query.js';
import { setUp } from './setup.js';
import { queryWatched } from './watchdog.js';

/** A serialization failure, under a stricter default isolation than ours, and a deadlock. */
const ROLLED_BACK = new Set<string | undefined>(['40001', '40P01']);
const MAX_TRIES = 100;

/** Whose request a statement is: a caller's, in its session, or else Pitstop's own. */
export interface Scope {
  session?: ClientBase;
  deadline?: Deadline;
}

/** A pool, our own or the app's, whose tables are ready. */
export class Database {
  /** Where the wake-ups of these tables go. */
  readonly channel: string;

  private constructor(
    private readonly pool: Pool,
    private readonly connections: Turns,
    readonly tables: Tables,
    readonly close: () => Promise<void>,
  ) {
    this.channel = `pitstop_${digest(tables.messages.render(String).text)}`;
  }

  static async open(
    options: { uri?: string; pool?: object; table?: string },
    deadline?: Deadline,
  ): Promise<Database> {
    if ((options.uri === undefined) === (options.pool === undefined)) {
      throw new PitstopValidationError('The PostgreSQL backend needs either "uri" or "pool".');
    }
    const { pool, share, close } =
      options.uri === undefined ? borrowPool(options.pool) : await createPool(options.uri);
    // Loading the driver was not the database's time.
    deadline?.progressed();
    try {
      return new Database(
        pool,
        new Turns(share),
        await setUp(pool, options.table, deadline),
        close,
      );
    } catch (error) {
      await close();
      throw error;
    }
  }

  /** Runs one statement: in the caller's session, or else as a transaction of its own. */
  async query<T>(statement: Sql, { session, deadline }: Scope = {}): Promise<T[]> {
    if (session) return query(session, statement);
    for (let tries = 1; ; tries++) {
      try {
        return await within(deadline, () =>
          this.connections.run(() => queryWatched<T>(this.pool, statement, deadline)),
        );
      } catch (error) {
        if (!ROLLED_BACK.has(sqlStateOf(error)) || tries === MAX_TRIES) throw error;
      }
    }
  }

  createClient(): Client {
    return clientBeside(this.pool);
  }
}
