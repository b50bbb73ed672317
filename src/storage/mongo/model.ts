import type { Connection, mongo } from 'mongoose';
import { PAYLOAD_TYPES } from '../../core/message/bson.js';
import { MessageSchema, type Collection, type MessageDocument } from './message.schema.js';

/** These are set explicitly, so that no default of a borrowed connection weakens a guarantee. */
export const DURABLE = { writeConcern: { w: 'majority' }, readPreference: 'primary' } as const;

const OWN_SETTINGS = {
  ...DURABLE,
  ...PAYLOAD_TYPES,
  readConcern: { level: 'local' } as mongo.ReadConcern,
  ignoreUndefined: true,
  checkKeys: false,
  bsonRegExp: false,
  raw: false,
  // BSON looks up each key of a document in this object. The driver's default object inherits
  // `constructor` and the like, so the objects in an array with such a name would stay raw bytes.
  fieldsAsRaw: Object.create(null) as mongo.Document,
  // An inherited `timeoutMS` would override every `maxTimeMS`, and driver 6 refuses it in a bulk
  // write inside a transaction.
  timeoutMS: undefined,
};

/** The driver's own handles, with none of the settings that the app gave its connection. */
export interface Handles {
  db: mongo.Db;
  collection: Collection;
  history: Collection;
}

export function handlesOn(connection: Connection, name: string): Handles {
  const modelName = `Pitstop:${name}`;
  const model = connection.models[modelName] ?? register(connection, modelName, name);
  const db = connection.getClient().db(connection.db!.databaseName, OWN_SETTINGS);
  const named = (suffix: string) =>
    db.collection<MessageDocument>(model.collection.collectionName + suffix, OWN_SETTINGS);
  return { db, collection: named(''), history: named('_history') };
}

/**
 * Registers Pitstop's model on the connection. The app's plugins may add indexes to the model's
 * copy of the schema, and those must not be created on the collection.
 */
function register(connection: Connection, modelName: string, name: string) {
  const model = connection.model(modelName, MessageSchema.clone(), name);
  model.schema.indexes = () => [];
  // The real `syncIndexes` would drop the shard key's index, and any that an administrator made.
  model.syncIndexes = () => Promise.resolve([]);
  return model;
}
