// The databases that a simulation can run on. `start` gives a function that makes an empty store,
// and `connect` gives an open client of that store.
import { randomUUID } from 'node:crypto';
import mongoose from 'mongoose';
import { startMongoServer } from '../../servers/mongo.mjs';
import { preferMemory } from '../../servers/owned.mjs';
import { startPostgresServer } from '../../servers/postgres.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { memoryWithTransactions } from './memory-transactions.mjs';

const newName = () => `simulation_${randomUUID().replaceAll('-', '')}`;

async function opened(storage) {
  await storage.open();
  await storage.extend();
  // An index build waits for open transactions, which cannot end while the fake clock waits for it.
  await storage.history.open();
  await storage.indexTags?.();
  await storage.history.indexTags?.();
  return storage;
}

export const BACKENDS = {
  async memory(library) {
    const createStore = (world) => {
      const storage = memoryWithTransactions(library, world.renewsInTransactions);
      return { isRemote: false, connect: async () => storage, drop: async () => {} };
    };
    return { createStore, stop: async () => {} };
  },

  async mongo(library) {
    preferMemory();
    const { path } = await findProgram('mongod');
    const server = await startMongoServer(path, { replicaSet: true });
    const admin = new mongoose.mongo.MongoClient(server.uri);
    const createStore = () => {
      const name = newName();
      return {
        isRemote: true,
        connect: () => opened(new library.MongoStorage({ uri: server.uri + name })),
        drop: () => admin.db(name).dropDatabase(),
      };
    };
    return { createStore, stop: () => admin.close().then(server.stop) };
  },

  async postgres(library) {
    preferMemory();
    const server = await startPostgresServer(await findProgram('postgres'), [
      'max_connections=200',
    ]);
    const createStore = () => {
      const options = { uri: server.uri, table: newName() };
      return {
        isRemote: true,
        connect: () => opened(new library.PostgresStorage(options)),
        drop: async () => {},
      };
    };
    return { createStore, stop: server.dispose };
  },
};
