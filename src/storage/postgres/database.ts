import type { Client, ClientBase, Pool } from 'pg';
import { Countdown, type Deadline, within } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { Semaphore } from '../../core/semaphore.js';
import { sql, type Sql } from '../sql/sql.js';
import { digest, type Tables } from '../sql/tables.js';
import { Extension } from './extension.js';
import type { TableLocation } from './table-location.js';
import { borrowPool, clientBeside, createPool, cut, ignore, type PoolHandle } from './pool.js';
import { query, sqlStateOf } from './query.js';
import { warnOfSettings } from './settings.js';
import { setUp } from './setup.js';
import { queryWatched } from './watchdog.js';

/** A serialization failure, under a stricter default isolation than ours, and a deadlock. */
const ROLLED_BACK = new Set<string | undefined>(['40001', '40P01']);
const MAX_TRIES = 100;
const CONNECT_TIME = 30_000;

/** Whose request a statement is: a caller's, in its session, or else Pitstop's own. */
export interface Scope {
  session?: ClientBase;
  deadline?: Deadline;
}

/** A pool, our own or the app's, whose tables are ready. */
export class Database {
  /** Where the wake-ups of these tables go. */
  readonly channel: string;
  readonly extension = new Extension(this);
  private readonly pool: Pool;
  private readonly connections: Semaphore;
  private readonly loans: Semaphore;
  /** Of the table, which gets another if it is dropped and made again. */
  private oid?: string | null;

  private constructor(
    private readonly handle: PoolHandle,
    readonly tables: Tables,
  ) {
    this.pool = handle.pool;
    this.connections = new Semaphore(handle.share);
    this.loans = new Semaphore(Math.max(1, handle.lendable));
    this.channel = `pitstop_${digest(tables.messages.render(String).text)}`;
  }

  static async open(
    options: { uri?: string; pool?: object } & TableLocation,
    deadline?: Deadline,
  ): Promise<Database> {
    if ((options.uri === undefined) === (options.pool === undefined)) {
      throw new PitstopValidationError('The PostgreSQL backend needs either "uri" or "pool".');
    }
    const handle =
      options.uri === undefined ? borrowPool(options.pool) : await createPool(options.uri);
    // Loading the driver was not the database's time.
    deadline?.progressed();
    try {
      const database = new Database(handle, await setUp(handle.pool, options, deadline));
      database.oid = await database.readOid(deadline);
      await warnOfSettings(database, deadline);
      await database.extension.look(deadline);
      return database;
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  close(): Promise<void> {
    this.extension.close();
    return this.handle.close();
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    const { name: table, schema } = this.tables;
    if ((await this.readOid(deadline)) === this.oid) return false;
    await setUp(this.pool, { table, schema }, deadline);
    this.tables.extended = false;
    await this.extension.look(deadline, 0);
    this.oid = await this.readOid(deadline);
    return true;
  }

  /** After an error the connection is dropped: a handler that was cut short may still use it. */
  lend<T>(work: (client: ClientBase) => Promise<T>): Promise<T> {
    return this.loans.run(async () => {
      // A pool of one or two has none to spare.
      if (this.handle.lendable === 0) return this.beside(work);
      const client = (await this.pool.connect()).on('error', ignore);
      try {
        const result = await work(client);
        client.off('error', ignore).release();
        return result;
      } catch (error) {
        client.release(true);
        throw error;
      }
    });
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

  /** On a connection that is opened for it, and takes no place in the pool. */
  async beside<T>(work: (client: ClientBase) => Promise<T>): Promise<T> {
    const client = this.createClient().on('error', ignore);
    try {
      await new Countdown({ length: CONNECT_TIME }).run(() => client.connect());
      const result = await work(client);
      void client.end().catch(ignore);
      return result;
    } catch (error) {
      cut(client);
      throw error;
    }
  }

  createClient(): Client {
    return clientBeside(this.pool);
  }

  private async readOid(deadline?: Deadline): Promise<string | null> {
    const name = this.tables.messages.render(String).text;
    const [row] = await this.query<{ oid: string | null }>(
      sql`SELECT to_regclass(${name})::oid::text AS oid`,
      { deadline },
    );
    return row!.oid;
  }
}
