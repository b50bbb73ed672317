import pg from 'pg';
import { startPostgresServer } from '../../test/servers/postgres.mjs';
import { findProgram } from '../../test/servers/programs.mjs';
import { cpuOf } from './cpu.mjs';

/** At its default durability: `fsync` and `synchronous_commit` are on. */
export async function startPostgres() {
  const settings = ['shared_preload_libraries=pg_stat_statements'];
  const { uri } = await startPostgresServer(await findProgram('postgres'), settings);
  const uriOf = (name) => new URL(name, uri).href;
  const admin = async (text, values) => (await query(uriOf('postgres'), text, values))[0];
  await admin('create extension pg_stat_statements');

  let databases = 0;
  return {
    version: `PostgreSQL ${(await admin('show server_version')).server_version}`,
    async createDatabase() {
      const name = `bench${++databases}`;
      await admin(`create database ${name}`);
      let client;
      const connect = async () => {
        const own = new pg.Client(uriOf(name)).on('error', () => undefined);
        await own.connect();
        await own.query('create table bare (id serial primary key)');
        return own;
      };
      return {
        uri: uriOf(name),
        cpu: () => cpuOf('postgres'),
        write: async () => (await (client ??= connect())).query('insert into bare default values'),
        // Otherwise the plans depend on whether autovacuum came by in time.
        loaded: () => query(uriOf(name), 'vacuum analyze'),
        requests: async () => (await admin(STATEMENTS, [name])).calls,
        bytesLogged: async () => Number((await admin(WAL_POSITION)).bytes),
        /** Opens a snapshot, as `pg_dump` does. It lasts until the database is dropped. */
        async holdSnapshot() {
          const holder = new pg.Client(uriOf(name)).on('error', () => undefined);
          await holder.connect();
          await holder.query('begin isolation level repeatable read; select 1');
        },
        drop: () => admin(`drop database ${name} with (force)`),
      };
    },
  };
}

const WAL_POSITION = `select pg_current_wal_insert_lsn() - '0/0' as bytes`;
const STATEMENTS = `select sum(calls)::int as calls
  from pg_stat_statements join pg_database on oid = dbid where datname = $1`;

async function query(uri, text, values) {
  const client = new pg.Client(uri);
  await client.connect();
  try {
    return (await client.query(text, values)).rows;
  } finally {
    await client.end();
  }
}
