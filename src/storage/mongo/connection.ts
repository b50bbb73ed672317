import mongoose, { type Connection, type mongo } from 'mongoose';
import type { Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { PAYLOAD_TYPES } from '../../core/message/bson.js';
import { Turns } from '../../core/turns.js';
import { Pace } from './locks.js';
import { MessageSchema, type Collection, type MessageDocument } from './message.schema.js';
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
};

/** A change stream keeps one connection busy, which a smaller pool cannot spare. */
const MIN_POOL_TO_WATCH = 4;
/** There is no collection yet, or no right to list its indexes. */
const NO_LIST = [26, 13];

/** An open connection, with the collection and its indexes in place. */
export class MongoConnection {
  readonly collection: Collection;
  readonly pace = new Pace();
  /** Pitstop's share of the pool: all of its own, and half of the app's. */
  readonly turns: Turns;
  /** A standalone server has neither change streams nor transactions. */
  standalone = true;
  /** The latest write that needed a majority did not get one in time. */
  lacksMajority = false;
  private readonly poolSize: number;

  private constructor(
    private readonly connection: Connection,
    private readonly borrowed: boolean,
    name: string,
  ) {
    this.collection = collectionOf(connection, name);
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
      return opened;
    } catch (error) {
      if (!options.borrow) await connection.destroy(true).catch(() => undefined);
      throw error;
    }
  }

  get client(): mongo.MongoClient {
    return this.connection.getClient();
  }

  get canWatch(): boolean {
    return !this.standalone && this.poolSize >= MIN_POOL_TO_WATCH;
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
    if (!this.borrowed) await this.connection.destroy();
  }

  /** A later boot writes nothing, and so does not wait for a majority. */
  private async prepare(deadline?: Deadline): Promise<void> {
    const existing = await this.client.withSession({ causalConsistency: true }, async (session) => {
      const found = await new Messages(this, deadline, session)
        .send((collection, options) => collection.listIndexes(options).toArray())
        .catch((error: { code?: unknown }) => {
          if (!NO_LIST.includes(Number(error.code))) throw error;
          return [];
        });
      // Each answer of a replica set or a router has one, and none of a standalone server.
      this.standalone = session.operationTime === undefined;
      return new Set(found.map((index: { name: string }) => index.name));
    });

    const missing = MessageSchema.indexes()
      .map(([key, { name, sparse }]) => ({ key, name, sparse }) as mongo.IndexDescription)
      .filter(({ name }) => !existing.has(name!));
    if (missing.length === 0) return;
    // A majority, as the default waits for every member and so hangs the boot while one is down.
    await this.collection.createIndexes(
      missing,
      this.standalone ? {} : { commitQuorum: 'majority' },
    );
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
