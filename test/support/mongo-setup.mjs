// Jest's global setup: one replica set for the whole run. Tests find it through mongo.ts.
import { findMongod } from '../../scripts/mongod.mjs';
import { startMongoServer } from './mongo-server.mjs';

export default async function setup() {
  const binary = await findMongod();
  if (!binary) return;
  globalThis.sharedMongo = await startMongoServer(binary, { replicaSet: true });
  process.env.PITSTOP_TEST_MONGOD = binary;
  process.env.PITSTOP_TEST_MONGO_URI = globalThis.sharedMongo.uri;
}
