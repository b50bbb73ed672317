import type { Connection, mongo } from 'mongoose';
import { PAYLOAD_TYPES } from '../../core/message/bson.js';
import { MessageSchema, type Collection, type MessageDocument } from './message.schema.js';

/** Stated in full, so that no default of a borrowed connection weakens a promise. */
export const DURABLE = { writeConcern: { w: 'majority' }, readPreference: 'primary' } as const;

const OWN_SETTINGS = {
  ...DURABLE,
  ...PAYLOAD_TYPES,
  readConcern: { level: 'local' } as mongo.ReadConcern,
  ignoreUndefined: true,
  checkKeys: false,
  bsonRegExp: false,
  raw: false,
  // BSON looks each key up in this. The driver's default inherits `constructor` and the like, and so
  // would leave the objects in an array of that name as bytes.
  fieldsAsRaw: Object.create(null) as mongo.Document,
  // It would take the place of each `maxTimeMS`, and driver 6 refuses it in a transaction's bulk write.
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

/** The app's plugins change the model's copy of the schema, which must not reach the collection. */
function register(connection: Connection, modelName: string, name: string) {
  const model = connection.model(modelName, MessageSchema.clone(), name);
  model.schema.indexes = () => [];
  // It would drop the shard key's index, and those that an administrator has made.
  model.syncIndexes = () => Promise.resolve([]);
  return model;
}
