// How a store of each durable backend is made, saved as a fixture, and restored from one.
import Sqlite from 'better-sqlite3';
import mongoose from 'mongoose';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import pg from 'pg';
import { closeAfterEach } from '../storage/helpers.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { describeMongo, mongoUri } from '../support/mongo.js';

const { later, poolOf } = closeAfterEach();
const { EJSON } = mongoose.mongo.BSON;

/** Where the fixtures of each release are, from this folder. */
const FOLDERS = { '0.1.0': 'fixtures', '0.2.0': '0.2.0/fixtures' };

export function fixturesOf(release: keyof typeof FOLDERS) {
  const pathOf = (name) => fileURLToPath(new URL(`${FOLDERS[release]}/${name}`, import.meta.url));
  return {
    pathOf,
    read: (name) => JSON.parse(readFileSync(pathOf(name), 'utf8')),
    write: (name, value) => writeFileSync(pathOf(name), JSON.stringify(value)),
  };
}

async function dumpCollection(collection) {
  const indexes = await collection.indexes({ promoteValues: true });
  const documents = EJSON.serialize(await collection.find().toArray(), { relaxed: false });
  // The first index is that of `_id`, which MongoDB makes by itself.
  return { indexes: indexes.slice(1), documents };
}

async function fillCollection(collection, { indexes, documents }) {
  await collection.createIndexes(indexes);
  await collection.insertMany(EJSON.deserialize(documents, { relaxed: false }));
}

async function mongo() {
  const uri = mongoUri();
  const client = new mongoose.mongo.MongoClient(uri, { promoteValues: false });
  later(() => client.close());
  const messages = client.db().collection('pitstop');
  const history = client.db().collection('pitstop_history');
  return {
    options: { uri },
    storage: (library) => new library.MongoStorage({ uri }),
    async save(fixtures) {
      const hasHistory = (await history.findOne()) !== null;
      fixtures.write('mongo.json', {
        ...(await dumpCollection(messages)),
        history: hasHistory ? await dumpCollection(history) : undefined,
      });
    },
    async restore(fixtures) {
      const saved = fixtures.read('mongo.json');
      await fillCollection(messages, saved);
      if (saved.history) await fillCollection(history, saved.history);
    },
  };
}

async function postgres() {
  // A schema of its own, so that the tables have the same names each time.
  const { uri, table: schema } = await postgresTable();
  const statements = [];
  // The statements that make the tables are noted in the client's class and not in the pool, because
  // the table of history is made on a connection beside the pool.
  class NotingClient extends pg.Client {
    query(config, ...rest): any {
      if (/^(CREATE|ALTER) /.test(config.text ?? '')) {
        statements.push(config.text.replaceAll(`"${schema}".`, ''));
      }
      return super.query(config, ...rest);
    }
  }
  const pool = poolOf({
    connectionString: uri,
    options: `-c search_path=${schema}`,
    Client: NotingClient,
  });
  await pool.query(`CREATE SCHEMA ${schema}`);
  return {
    options: { type: 'postgres', pool },
    storage: (library) => new library.PostgresStorage({ pool }),
    async save(fixtures) {
      const listing = 'SELECT tablename FROM pg_tables WHERE schemaname = $1 ORDER BY tablename';
      const tables = {};
      for (const { tablename } of (await pool.query(listing, [schema])).rows) {
        const { rows } = await pool.query(`SELECT json_agg(t) AS content FROM ${tablename} t`);
        tables[tablename] = rows[0].content;
      }
      fixtures.write('postgres.json', { statements, tables });
    },
    async restore(fixtures) {
      const { statements, tables } = fixtures.read('postgres.json');
      await pool.query(statements.join(';'));
      for (const [name, rows] of Object.entries(tables)) {
        const insert = `INSERT INTO ${name} SELECT * FROM json_populate_recordset(NULL::${name}, $1)`;
        await pool.query(insert, [JSON.stringify(rows)]);
      }
    },
  };
}

async function sqlite() {
  const path = sqlitePath();
  return {
    options: { type: 'sqlite', path, loopTime: 50 },
    storage: (library) => new library.SqliteStorage({ path }),
    async save(fixtures) {
      rmSync(fixtures.pathOf('sqlite.db'), { force: true });
      const file = new Sqlite(path);
      file.prepare('VACUUM INTO ?').run(fixtures.pathOf('sqlite.db'));
      file.close();
    },
    restore: async (fixtures) => copyFileSync(fixtures.pathOf('sqlite.db'), path),
  };
}

export const stores = [
  { name: 'mongo', describe: describeMongo, create: mongo },
  { name: 'postgres', describe, create: postgres },
  { name: 'sqlite', describe, create: sqlite },
];
