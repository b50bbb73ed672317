import type { AsyncLocalStorage } from 'node:async_hooks';
import mongoose, { type Connection, type mongo } from 'mongoose';
import { within, type Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { Semaphore } from '../../core/semaphore.js';
import type { ConnectionState } from './connection-state.js';
import type { Collection } from './message.schema.js';
import { Messages } from './messages.js';
import { handlesOn, type Handles } from './model.js';
import { warnOfShardKey } from './settings.js';
import { Setup } from './setup.js';
import { TransactionGate } from './transaction-gate.js';
import { WriteLatency } from './write-latency.js';

export interface MongoStorageOptions {
  /** Returns the Mongoose connection to borrow. By default, Pitstop connects to `uri` itself. */
  borrow?: () => Connection;
  /** Required, unless a connection is borrowed. There is no default. */
  uri?: string;
  /** The database, on a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  dbName?: string;
  /** The user name, on a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  user?: string;
  /** The password of `user`. Default: as in `uri`. */
  pass?: string;
  /** The database in which `user` is defined. Default: as in `uri`. */
  authSource?: string;
  /** The name of the collection. Default: `'pitstop'`. */
  collection?: string;
}

/** The field in which Mongoose keeps the current transaction. Its own types leave it out. */
interface TransactionContext {
  transactionAsyncLocalStorage?: AsyncLocalStorage<{ session?: mongo.ClientSession }>;
}

/** A change stream keeps one connection busy, which a smaller pool cannot spare. */
const MIN_POOL_TO_WATCH = 4;
/**
 * How long a request waits for the app to reopen its connection. Mongoose lets the app's own
 * queries wait equally long.
 */
const REOPEN_WAIT = 10_000;

/**
 * An open Mongoose connection, either Pitstop's own or borrowed from the app, whose collection and
 * indexes have been set up. `ConnectionState` describes its public fields.
 */
export class MongoConnection implements ConnectionState {
  readonly writeLatency = new WriteLatency();
  readonly setup: Setup = new Setup(this);
  readonly transactionGate = new TransactionGate();
  readonly semaphore: Semaphore;
  standalone = true;
  sharded?: boolean;
  lacksMajority = false;
  storedFormats: number[] = [];
  private readonly closing = new AbortController();
  private readonly poolSize: number;
  /**
   * The handles, and the `db` for which they were made. The app may close its connection and open
   * it again, which gives it another client, so the handles must then be made again.
   */
  private cached: { db: mongo.Db | undefined; handles: Handles };
  /** The client that the app has closed. It is cleared once the connection is open again. */
  private closedClient?: mongo.MongoClient;
  private reopened?: Promise<unknown>;
  private readonly onClose = () => {
    this.closedClient = this.client;
  };

  private constructor(
    private readonly connection: Connection,
    private readonly borrowed: boolean,
    private readonly name: string,
  ) {
    this.cached = { db: connection.db, handles: handlesOn(connection, name) };
    this.poolSize = this.client.options.maxPoolSize || Infinity;
    const half = Math.floor((this.poolSize - 1) / 2);
    this.semaphore = new Semaphore(borrowed ? Math.max(1, half) : Infinity);
  }

  static async open(options: MongoStorageOptions, deadline?: Deadline): Promise<MongoConnection> {
    const connection = options.borrow?.() ?? connect(options);
    try {
      await connection.asPromise();
      deadline?.progressed();
      const { borrow, collection = 'pitstop' } = options;
      const opened = new MongoConnection(connection, Boolean(borrow), collection);
      await opened.setup.prepare(deadline);
      if (borrow) connection.on('close', opened.onClose);
      return opened;
    } catch (error) {
      if (!options.borrow) await connection.destroy(true).catch(() => undefined);
      throw error;
    }
  }

  get collection(): Collection {
    return this.handles.collection;
  }

  get history(): Collection {
    return this.handles.history;
  }

  get db(): mongo.Db {
    return this.handles.db;
  }

  get client(): mongo.MongoClient {
    return this.connection.getClient();
  }

  get closed(): AbortSignal {
    return this.closing.signal;
  }

  get canWatch(): boolean {
    return !this.standalone && this.poolSize >= MIN_POOL_TO_WATCH;
  }

  /**
   * While the app has its connection closed, returns a promise that resolves when it reopens, and
   * rejects if that takes too long. Otherwise returns `undefined`.
   */
  whenOpen(deadline: Deadline | undefined): Promise<unknown> | undefined {
    if (!this.closedClient) return undefined;
    const hasReopened =
      this.client !== this.closedClient && this.connection.readyState === mongoose.STATES.connected;
    if (hasReopened) {
      this.closedClient = undefined;
      return undefined;
    }
    this.reopened ??= new Promise<void>((resolve, reject) => {
      const timer = setTimeout(() => {
        this.connection.off('open', onOpen);
        reject(new Error('The app has closed its Mongoose connection.'));
      }, REOPEN_WAIT).unref();
      const onOpen = () => {
        clearTimeout(timer);
        resolve();
      };
      this.connection.once('open', onOpen);
    }).finally(() => {
      this.reopened = undefined;
    });
    this.reopened.catch(() => undefined);
    deadline?.explain('the app has closed its Mongoose connection.');
    return within(deadline, () => this.reopened!);
  }

  async now(deadline?: Deadline): Promise<number> {
    const messages = new Messages(this, deadline);
    const { localTime, msg } = await messages.send((_, { signal }) =>
      this.db.command({ hello: 1 }, { readPreference: 'primary', signal }),
    );
    const isFirstCall = this.sharded === undefined;
    this.sharded = msg === 'isdbgrid';
    if (isFirstCall && this.sharded) await warnOfShardKey(messages, this.setup.warn);
    return (localTime as Date).getTime();
  }

  /**
   * Returns the session of the transaction that the app's models would join at this point, under
   * Mongoose's `transactionAsyncLocalStorage`.
   */
  currentSession(): mongo.ClientSession | undefined {
    const { transactionAsyncLocalStorage: contexts } = (this.connection.base ??
      mongoose) as TransactionContext;
    const session = contexts?.getStore()?.session;
    if (!session?.inTransaction()) return undefined;
    if (this.owns(session)) return session;
    this.setup.warn(
      "A call was made inside a transaction of another connection than Pitstop's, so it does not " +
        'roll back with it. Let Pitstop borrow that connection, or pass `session: null`.',
    );
    return undefined;
  }

  /** Returns the caller's `session`, or throws if it does not belong to this client. */
  checkSession(session: unknown): mongo.ClientSession | undefined {
    if (session === undefined) return undefined;
    if (this.owns(session)) return session;
    throw new PitstopValidationError(
      this.borrowed
        ? '`session` must come from startSession() of the Mongoose connection that Pitstop borrows.'
        : "`session` cannot be used on a connection of Pitstop's own. Leave out `uri`, `host` and " +
            "`hosts`, so that Pitstop borrows the app's Mongoose connection.",
    );
  }

  async close(): Promise<void> {
    this.closing.abort();
    if (this.borrowed) this.connection.off('close', this.onClose);
    else await this.connection.destroy();
  }

  private get handles(): Handles {
    const { connection } = this;
    if (connection.db && connection.db !== this.cached.db) {
      this.cached = { db: connection.db, handles: handlesOn(connection, this.name) };
    }
    return this.cached.handles;
  }

  private owns(session: unknown): session is mongo.ClientSession {
    return Reflect.get(Object(session) as object, 'client') === this.client;
  }
}

function connect({ uri = '', dbName, user, pass, authSource }: MongoStorageOptions): Connection {
  const given = Object.entries({ dbName, user, pass, authSource }).filter(([, value]) => value);
  return mongoose.createConnection(uri, Object.fromEntries(given));
}
