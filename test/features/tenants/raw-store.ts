// Reads a whole store behind Pitstop's back, so that a test can search every column for a text.
import { inspect } from 'node:util';
import Sqlite from 'better-sqlite3';
import mongoose from 'mongoose';
import pg from 'pg';
import { MemoryStorage } from '../../../src/index.js';
import { MongoStorage } from '../../../src/storage/mongo/mongo.storage.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import { postgresTable, sqlitePath } from '../../support/backends.js';
import { mongoStore } from '../../support/mongo.js';

function toText(value): string {
  if (ArrayBuffer.isView(value)) return Buffer.from(value as Uint8Array).toString('latin1');
  if (typeof value !== 'object' || value === null) return inspect(value);
  const parts = Symbol.iterator in value ? [...value] : Object.values(value);
  return parts.map(toText).join(' ');
}

/** For each backend, makes an empty store. `options` is the same store, as `forRoot` takes it. */
export const rawStores = {
  async memory() {
    const storage = new MemoryStorage();
    return { connect: () => storage, dump: async () => toText(storage) };
  },

  async sqlite() {
    const path = sqlitePath();
    const dump = async () => {
      const database = new Sqlite(path, { readonly: true });
      const tables = database.prepare("SELECT name FROM sqlite_master WHERE type = 'table'").all();
      const rows = tables.map(({ name }) => database.prepare(`SELECT * FROM "${name}"`).all());
      database.close();
      return toText(rows);
    };
    return { connect: () => new SqliteStorage({ path }), options: { type: 'sqlite', path }, dump };
  },

  async postgres() {
    const { uri, table } = await postgresTable();
    const dump = async () => {
      const client = new pg.Client(uri);
      await client.connect();
      const names = 'SELECT tablename FROM pg_tables WHERE starts_with(tablename, $1)';
      const rows = [];
      for (const { tablename } of (await client.query(names, [table])).rows) {
        rows.push((await client.query(`SELECT * FROM "${tablename}"`)).rows);
      }
      await client.end();
      return toText(rows);
    };
    const options = { type: 'postgres', uri, collection: table };
    return { connect: () => new PostgresStorage({ uri, table }), options, dump };
  },

  async mongo() {
    const uri = await mongoStore();
    const dump = async () => {
      const client = await new mongoose.mongo.MongoClient(uri).connect();
      const collections = await client.db().collections();
      const documents = await Promise.all(collections.map((each) => each.find().toArray()));
      await client.close();
      return toText(documents);
    };
    const options = { type: 'mongo', uri, collection: 'pitstop' };
    return { connect: () => new MongoStorage({ uri, collection: 'pitstop' }), options, dump };
  },
};
