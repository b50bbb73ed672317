import type { AsyncLocalStorage } from 'node:async_hooks';
import mongoose, { type Connection, type mongo } from 'mongoose';
import { within, type Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { Semaphore } from '../../core/semaphore.js';
import { WriteLatency } from './locks.js';
import type { Collection } from './message.schema.js';
import { Messages } from './messages.js';
import { handlesOn, type Handles } from './model.js';
import { warnOfShardKey } from './settings.js';
import { Setup } from './setup.js';

export interface MongoStorageOptions {
  /** Gives the Mongoose connection to borrow. By default it makes its own, from `uri`. */
  borrow?: () => Connection;
  /** Required, unless a connection is borrowed. There is no default. */
  uri?: string;
  /** The database, on a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  dbName?: string;
  /** For a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  user?: string;
  /** The password of `user`. Default: as in `uri`. */
  pass?: string;
  /** The database that knows `user`. Default: as in `uri`. */
  authSource?: string;
  /** Default: `'pitstop'`. */
  collection?: string;
}

/** Mongoose's types leave it out. */
interface Contextual {
  transactionAsyncLocalStorage?: AsyncLocalStorage<{ session?: mongo.ClientSession }>;
}

/** A change stream keeps one connection busy, which a smaller pool cannot spare. */
const MIN_POOL_TO_WATCH = 4;
/** As long as Mongoose keeps the app's own queries waiting for a connection that is closed. */
const REOPEN_WAIT = 10_000;

/** An open connection, with the collection and its indexes in place. */
export class MongoConnection {
  readonly pace = new WriteLatency();
  readonly setup = new Setup(this);
  /** Pitstop's share of the pool: all of its own, and half of the app's. */
  readonly semaphore: Semaphore;
  /** A standalone server has neither change streams nor transactions. */
  standalone = true;
  /** Whether it is to a sharded cluster. The first `now` tells. */
  routed?: boolean;
  /** The latest write that needed a majority did not get one in time. */
  lacksMajority = false;
  /** Those that the collection held at the latest look. */
  formats: number[] = [];
  private readonly poolSize: number;
  /** The app may close its connection and open it again, which gives it another client. */
  private bound: { to: mongo.Db | undefined; handles: Handles };
  private closedClient?: mongo.MongoClient;
  private reopened?: Promise<unknown>;
  private readonly onClose = () => void (this.closedClient = this.client);

  private constructor(
    private readonly connection: Connection,
    private readonly borrowed: boolean,
    private readonly name: string,
  ) {
    this.bound = { to: connection.db, handles: handlesOn(connection, name) };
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

  get canWatch(): boolean {
    return !this.standalone && this.poolSize >= MIN_POOL_TO_WATCH;
  }

  /** Gives something to wait for only while the app has its connection closed. */
  whenOpen(deadline: Deadline | undefined): Promise<unknown> | undefined {
    if (!this.closedClient) return undefined;
    if (
      this.client !== this.closedClient &&
      this.connection.readyState === mongoose.STATES.connected
    ) {
      return (this.closedClient = undefined);
    }
    this.reopened ??= new Promise((resolve, reject) => {
      const timer = setTimeout(() => {
        this.connection.off('open', opened);
        reject(new Error('The app has closed its Mongoose connection.'));
      }, REOPEN_WAIT).unref();
      const opened = () => resolve(clearTimeout(timer));
      this.connection.once('open', opened);
    }).finally(() => (this.reopened = undefined));
    this.reopened.catch(() => undefined);
    deadline?.explain('the app has closed its Mongoose connection.');
    return within(deadline, () => this.reopened!);
  }

  async now(deadline?: Deadline): Promise<number> {
    const messages = new Messages(this, deadline);
    const { localTime, msg } = await messages.send((_, { signal }) =>
      this.db.command({ hello: 1 }, { readPreference: 'primary', signal }),
    );
    const isFirst = this.routed === undefined;
    this.routed = msg === 'isdbgrid';
    if (isFirst && this.routed) await warnOfShardKey(messages, this.setup.warn);
    return (localTime as Date).getTime();
  }

  /** The transaction that the app's models would join here, under `transactionAsyncLocalStorage`. */
  currentSession(): mongo.ClientSession | undefined {
    const { transactionAsyncLocalStorage: contexts } = (this.connection.base ??
      mongoose) as Contextual;
    const session = contexts?.getStore()?.session;
    if (!session?.inTransaction()) return undefined;
    if (this.owns(session)) return session;
    this.setup.warn(
      "A call was made inside a transaction of another connection than Pitstop's, so it does not " +
        'roll back with it. Let Pitstop borrow that connection, or pass `session: null`.',
    );
    return undefined;
  }

  /** The caller's `session`, once it is known to be one that this client can use. */
  accept(session: unknown): mongo.ClientSession | undefined {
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
    if (this.borrowed) this.connection.off('close', this.onClose);
    else await this.connection.destroy();
  }

  private get handles(): Handles {
    const { connection } = this;
    if (connection.db && connection.db !== this.bound.to) {
      this.bound = { to: connection.db, handles: handlesOn(connection, this.name) };
    }
    return this.bound.handles;
  }

  private owns(session: unknown): session is mongo.ClientSession {
    return Reflect.get(Object(session) as object, 'client') === this.client;
  }
}

function connect({ uri = '', dbName, user, pass, authSource }: MongoStorageOptions): Connection {
  const given = Object.entries({ dbName, user, pass, authSource }).filter(([, value]) => value);
  return mongoose.createConnection(uri, Object.fromEntries(given));
}
