// How a store of each durable backend is made, saved as a fixture, and restored from one.
import Sqlite from 'better-sqlite3';
import mongoose from 'mongoose';
import { copyFileSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { closeAfterEach } from '../storage/helpers.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { describeMongo, mongoUri } from '../support/mongo.js';

const { later, poolOf } = closeAfterEach();
const { EJSON } = mongoose.mongo.BSON;

const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));
export const read = (name) => JSON.parse(readFileSync(fixture(name), 'utf8'));
export const write = (name, value) => writeFileSync(fixture(name), JSON.stringify(value));

async function mongo() {
  const uri = mongoUri();
  const client = new mongoose.mongo.MongoClient(uri, { promoteValues: false });
  later(() => client.close());
  const collection = client.db().collection('pitstop');
  return {
    options: { uri },
    storage: (library) => new library.MongoStorage({ uri }),
    async save() {
      const indexes = await collection.indexes({ promoteValues: true });
      const documents = EJSON.serialize(await collection.find().toArray(), { relaxed: false });
      write('mongo.json', { indexes: indexes.slice(1), documents });
    },
    async restore() {
      const { indexes, documents } = read('mongo.json');
      await collection.createIndexes(indexes);
      await collection.insertMany(EJSON.deserialize(documents, { relaxed: false }));
    },
  };
}

async function postgres() {
  // A schema of its own, so that the tables have the same names each time.
  const { uri, table: schema } = await postgresTable();
  const pool = poolOf({ connectionString: uri, options: `-c search_path=${schema}` });
  const statements = [];
  pool.on('connect', (client) => {
    const query = client.query.bind(client);
    client.query = (config, ...rest) => {
      if (config.text?.startsWith('CREATE'))
        statements.push(config.text.replaceAll(`"${schema}".`, ''));
      return query(config, ...rest);
    };
  });
  await pool.query(`CREATE SCHEMA ${schema}`);
  return {
    options: { type: 'postgres', pool },
    storage: (library) => new library.PostgresStorage({ pool }),
    async save() {
      const { rows } = await pool.query(`SELECT (SELECT json_agg(t) FROM pitstop t) AS pitstop,
        (SELECT json_agg(t) FROM pitstop_meta t) AS pitstop_meta`);
      write('postgres.json', { statements, tables: rows[0] });
    },
    async restore() {
      const { statements, tables } = read('postgres.json');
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
    async save() {
      rmSync(fixture('sqlite.db'), { force: true });
      const file = new Sqlite(path);
      file.prepare('VACUUM INTO ?').run(fixture('sqlite.db'));
      file.close();
    },
    restore: async () => copyFileSync(fixture('sqlite.db'), path),
  };
}

export const stores = [
  { name: 'mongo', describe: describeMongo, create: mongo },
  { name: 'postgres', describe, create: postgres },
  { name: 'sqlite', describe, create: sqlite },
];
