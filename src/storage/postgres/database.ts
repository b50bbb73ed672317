import type { Client, ClientBase, Pool } from 'pg';
import { type Deadline, within } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { Semaphore } from '../../core/semaphore.js';
import { sql, type Sql } from '../sql/sql.js';
import { digest, type Tables } from '../sql/tables.js';
import type { DatabaseAccess, Scope } from './database-access.js';
import { ExtensionBuilder } from './extension.js';
import { JournalTable } from './journal-table.js';
import type { TableLocation } from './table-location.js';
import { borrowPool, createPool, ignore, type PoolHandle } from './pool.js';
import { refuseUnrepeatableSetup } from './pool-setup.js';
import { query, sqlStateOf } from './query.js';
import { refuseUselessRole } from './rights.js';
import {
  connectLikePool,
  createSeparateClient,
  withSeparateClient,
} from './separate-connection.js';
import { warnAboutSettings } from './settings.js';
import { setUp } from './setup.js';
import { queryWithDeadline } from './watchdog.js';

/**
 * The SQLSTATEs of a serialization failure, which needs a default isolation level above READ
 * COMMITTED, and of a deadlock. The server has rolled the statement back, so it is safe to retry.
 */
const RETRYABLE_STATES = new Set<string | undefined>(['40001', '40P01']);
const MAX_TRIES = 100;

/**
 * An open PostgreSQL database: a connection pool, Pitstop's own or the app's, whose tables have
 * been set up. It runs statements, and limits how many of the pool's connections Pitstop uses.
 */
export class Database implements DatabaseAccess {
  /** The `NOTIFY` channel that carries the wake-ups for these tables. */
  readonly channel: string;
  readonly extension = new ExtensionBuilder(this);
  readonly journal = new JournalTable(this);
  private readonly closing = new AbortController();
  readonly closed: AbortSignal = this.closing.signal;
  private readonly pool: Pool;
  private readonly requestLimit: Semaphore;
  private readonly handlerLimit: Semaphore;
  /** The OID of the messages table. It changes if the table is dropped and created again. */
  private oid?: string | null;

  private constructor(
    private readonly handle: PoolHandle,
    readonly tables: Tables,
  ) {
    this.pool = handle.pool;
    this.requestLimit = new Semaphore(handle.requestConnections);
    this.handlerLimit = new Semaphore(Math.max(1, handle.handlerConnections));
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
    // Restart the deadline, so that the time spent loading the driver does not count.
    deadline?.progressed();
    try {
      const database = new Database(handle, await setUp(handle.pool, options, deadline));
      database.oid = await database.readOid(deadline);
      if (options.pool) await refuseUnrepeatableSetup(handle, deadline);
      await refuseUselessRole(database, deadline);
      await warnAboutSettings(database, deadline);
      await database.extension.check(deadline);
      return database;
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  close(): Promise<void> {
    this.closing.abort();
    this.extension.close();
    this.journal.close();
    return this.handle.close();
  }

  /**
   * Sets the tables up again if the messages table was dropped or replaced. Returns whether it was.
   */
  async repair(deadline?: Deadline): Promise<boolean> {
    const { name: table, schema } = this.tables;
    if ((await this.readOid(deadline)) === this.oid) return false;
    await setUp(this.pool, { table, schema }, deadline);
    this.tables.extended = false;
    this.journal.forget();
    await this.extension.check(deadline, 0);
    this.oid = await this.readOid(deadline);
    return true;
  }

  /**
   * Runs `work` on a connection for a transactional handler. After an error the connection is
   * closed and not reused, because a handler that has timed out may still send queries on it.
   */
  withHandlerClient<T>(work: (client: ClientBase) => Promise<T>): Promise<T> {
    return this.handlerLimit.run(async () => {
      // A pool of one or two connections has none to spare for handlers.
      if (this.handle.handlerConnections === 0) return this.withSeparateClient(work);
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

  /**
   * Runs one statement, in the caller's session if there is one. Otherwise the statement is its own
   * transaction, and is retried after a deadlock or a serialization failure.
   */
  async query<T>(statement: Sql, { session, deadline }: Scope = {}): Promise<T[]> {
    if (session) return query(session, statement);
    for (let tries = 1; ; tries++) {
      try {
        return await within(deadline, () =>
          this.requestLimit.run(() => queryWithDeadline<T>(this.pool, statement, deadline)),
        );
      } catch (error) {
        if (!RETRYABLE_STATES.has(sqlStateOf(error)) || tries === MAX_TRIES) throw error;
      }
    }
  }

  /** Runs `work` on a new connection outside the pool, and closes that connection afterwards. */
  withSeparateClient<T>(work: (client: ClientBase) => Promise<T>): Promise<T> {
    return withSeparateClient(this.pool, work);
  }

  createClient(): Client {
    return createSeparateClient(this.pool);
  }

  connectClient(client: Client): Promise<void> {
    return connectLikePool(this.pool, client);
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
