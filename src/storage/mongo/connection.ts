import mongoose, { type Connection, type mongo } from 'mongoose';
import { PitstopValidationError } from '../../core/errors.js';
import { PAYLOAD_TYPES } from '../../core/message/bson.js';
import { MessageSchema, type MessageDocument, type Messages } from './message.schema.js';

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

export interface Hello {
  localTime: Date;
  operationTime?: mongo.Timestamp;
  setName?: string;
  msg?: string;
}

/** An open connection, with the collection and its indexes in place. */
export class MongoConnection {
  private constructor(
    private readonly connection: Connection,
    private readonly borrowed: boolean,
    readonly messages: Messages,
    /** A standalone server has neither change streams nor transactions. */
    readonly standalone: boolean,
  ) {}

  static async open(options: MongoStorageOptions): Promise<MongoConnection> {
    const connection = options.borrow?.() ?? connect(options);
    try {
      await connection.asPromise();
      const { setName, msg } = await hello(connection);
      const messages = await prepareCollection(
        connection,
        options.collection ?? 'pitstop',
        setName,
      );
      const standalone = setName === undefined && msg !== 'isdbgrid';
      return new MongoConnection(connection, Boolean(options.borrow), messages, standalone);
    } catch (error) {
      if (!options.borrow) await connection.destroy(true).catch(() => undefined);
      throw error;
    }
  }

  get client(): mongo.MongoClient {
    return this.connection.getClient();
  }

  hello(): Promise<Hello> {
    return hello(this.connection);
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
}

function connect({ uri = '', dbName, user, pass, authSource }: MongoStorageOptions): Connection {
  const given = Object.entries({ dbName, user, pass, authSource }).filter(([, value]) => value);
  return mongoose.createConnection(uri, Object.fromEntries(given));
}

async function hello(connection: Connection): Promise<Hello> {
  return (await connection.db!.command({ hello: 1 }, { readPreference: 'primary' })) as Hello;
}

async function prepareCollection(
  connection: Connection,
  name: string,
  setName?: string,
): Promise<Messages> {
  // The host's plugins change the model's copy of the schema, but not what is used below it.
  const modelName = `Pitstop:${name}`;
  const model =
    connection.models[modelName] ?? connection.model(modelName, MessageSchema.clone(), name);
  const messages = connection.db!.collection<MessageDocument>(
    model.collection.collectionName,
    COLLECTION_OPTIONS,
  );
  const indexes = MessageSchema.indexes().map(([key, { name, sparse }]) => ({ key, name, sparse }));
  // A majority, as the default waits for every member and so hangs the boot while one is down.
  await messages.createIndexes(
    indexes as mongo.IndexDescription[],
    setName === undefined ? {} : { commitQuorum: 'majority' },
  );
  return messages;
}
