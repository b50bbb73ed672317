import mongoose, { type Connection, type mongo } from 'mongoose';
import { type Deadline, within } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { PAYLOAD_TYPES } from '../../core/message/bson.js';
import { Turns } from '../../core/turns.js';
import { codeOf, UNAUTHORIZED } from './errors.js';
import { createIndexes, missingIndexes } from './indexes.js';
import { Pace } from './locks.js';
import { type Collection, type MessageDocument, MessageSchema } from './message.schema.js';
import { Messages } from './messages.js';

export interface MongoStorageOptions {
  /** Gives the Mongoose connection to borrow. Without it, `uri` makes one of Pitstop's own. */
  borrow?: () => Connection;
  uri?: string;
  dbName?: string;
  user?: string;
  pass?: string;
  authSource?: string;
  /** Default: `'pitstop'`. */
  collection?: string;
}

/** Stated in full, so that no default of a borrowed connection weakens a promise. */
export const DURABLE = { writeConcern: { w: 'majority' }, readPreference: 'primary' } as const;

const COLLECTION_OPTIONS: mongo.CollectionOptions = {
  ...DURABLE,
  ...PAYLOAD_TYPES,
  readConcern: { level: 'local' },
  ignoreUndefined: true,
  checkKeys: false,
  raw: false,
  // BSON looks each key up in this. The driver's default inherits `constructor` and the like, and so
  // would leave the objects in an array of that name as bytes.
  fieldsAsRaw: Object.create(null) as mongo.Document,
};

/** A change stream keeps one connection busy, which a smaller pool cannot spare. */
const MIN_POOL_TO_WATCH = 4;
/** As long as Mongoose keeps the app's own queries waiting for a connection that is closed. */
const REOPEN_WAIT = 10_000;
const CHECK_INDEXES_EVERY = 60_000;

/** An open connection, with the collection and its indexes in place. */
export class MongoConnection {
  readonly pace = new Pace();
  /** Pitstop's share of the pool: all of its own, and half of the app's. */
  readonly turns: Turns;
  /** A standalone server has neither change streams nor transactions. */
  standalone = true;
  /** The latest write that needed a majority did not get one in time. */
  lacksMajority = false;
  private readonly poolSize: number;
  /** The app may close its connection and open it again, which gives it another client. */
  private bound: { db: mongo.Db | undefined; collection: Collection };
  private closedClient?: mongo.MongoClient;
  private reopened?: Promise<unknown>;
  private readonly onClose = () => void (this.closedClient = this.client);
  private prepared = { identity: '', at: 0 };

  private constructor(
    private readonly connection: Connection,
    private readonly borrowed: boolean,
    private readonly name: string,
  ) {
    this.bound = { db: connection.db, collection: collectionOf(connection, name) };
    this.poolSize = this.client.options.maxPoolSize || Infinity;
    const half = Math.floor((this.poolSize - 1) / 2);
    this.turns = new Turns(borrowed ? Math.max(1, half) : Infinity);
  }

  static async open(options: MongoStorageOptions, deadline?: Deadline): Promise<MongoConnection> {
    const connection = options.borrow?.() ?? connect(options);
    try {
      await connection.asPromise();
      deadline?.progressed();
      const { borrow, collection = 'pitstop' } = options;
      const opened = new MongoConnection(connection, Boolean(borrow), collection);
      await opened.prepare(deadline);
      if (borrow) connection.on('close', opened.onClose);
      return opened;
    } catch (error) {
      if (!options.borrow) await connection.destroy(true).catch(() => undefined);
      throw error;
    }
  }

  get collection(): Collection {
    const { connection } = this;
    if (connection.db && connection.db !== this.bound.db) {
      this.bound = { db: connection.db, collection: collectionOf(connection, this.name) };
    }
    return this.bound.collection;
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
    const { localTime } = await new Messages(this, deadline).send((_, { signal }) =>
      this.connection.db!.command({ hello: 1 }, { readPreference: 'primary', signal }),
    );
    return (localTime as Date).getTime();
  }

  /** The caller's `session`, once it is known to be one that this client can use. */
  accept(session: unknown): mongo.ClientSession | undefined {
    if (session === undefined) return undefined;
    if (Reflect.get(Object(session) as object, 'client') === this.client) {
      return session as mongo.ClientSession;
    }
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

  async repair(deadline?: Deadline): Promise<boolean> {
    const { identity, at } = this.prepared;
    const same = identity !== '' && identity === (await this.identify(deadline));
    if (same && performance.now() - at < CHECK_INDEXES_EVERY) return false;
    return (await this.prepare(deadline)) || this.prepared.identity !== identity;
  }

  /** Gives whether it made an index. A later boot writes nothing, and waits for no majority. */
  private async prepare(deadline?: Deadline): Promise<boolean> {
    const missing = await this.client.withSession({ causalConsistency: true }, async (session) => {
      const found = await missingIndexes(new Messages(this, deadline, session));
      // Each answer of a replica set or a router has one, and none of a standalone server.
      this.standalone = session.operationTime === undefined;
      return found;
    });
    if (missing.length > 0) await createIndexes(new Messages(this), missing);
    deadline?.progressed();
    this.prepared = { identity: await this.identify(deadline), at: performance.now() };
    return missing.length > 0;
  }

  /** Changes when the collection is made anew, even by another process. Empty if it cannot be had. */
  private async identify(deadline?: Deadline): Promise<string> {
    const name = this.collection.collectionName;
    try {
      const [found] = await new Messages(this, deadline).send((_, options) =>
        this.connection
          .db!.listCollections(
            { name },
            { ...options, nameOnly: false, raw: false, readPreference: 'primary' },
          )
          .toArray(),
      );
      return found?.info?.uuid?.toString('hex') ?? '';
    } catch (error) {
      if (codeOf(error) === UNAUTHORIZED) return '';
      throw error;
    }
  }
}

function connect({ uri = '', dbName, user, pass, authSource }: MongoStorageOptions): Connection {
  const given = Object.entries({ dbName, user, pass, authSource }).filter(([, value]) => value);
  return mongoose.createConnection(uri, Object.fromEntries(given));
}

function collectionOf(connection: Connection, name: string): Collection {
  // The host's plugins change the model's copy of the schema, but not what is used below it.
  const modelName = `Pitstop:${name}`;
  const model =
    connection.models[modelName] ?? connection.model(modelName, MessageSchema.clone(), name);
  return connection.db!.collection<MessageDocument>(
    model.collection.collectionName,
    COLLECTION_OPTIONS,
  );
}
