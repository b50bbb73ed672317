import pg from 'pg';
import { startPostgresServer } from '../../servers/postgres.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { eventually } from '../../servers/wait.mjs';
import { Network } from './network.mjs';

/** As on MongoDB: until then, a frozen worker's transaction holds its locks. */
const SETTINGS = ['idle_in_transaction_session_timeout=4s', 'max_connections=300'];

/** One server, at its default durability. */
export async function startPostgres() {
  const program = await findProgram('postgres');
  const { uri, crash, start, dispose } = await startPostgresServer(program, SETTINGS);
  const network = new Network();
  const host = await network.front(Number(new URL(uri).port));
  const pool = new pg.Pool({ connectionString: uri }).on('error', () => undefined);
  await pool.query('CREATE TABLE probes ()');

  async function queryIn(name, text) {
    const client = new pg.Client(new URL(`run-${name}`, uri).href);
    await client.connect();
    return (await client.query(text).finally(() => client.end())).rows;
  }

  return {
    description: `PostgreSQL ${program.version}`,
    network,
    writable: () => eventually('a write', () => pool.query('INSERT INTO probes DEFAULT VALUES')),
    crash,
    start,
    async createDatabase(name) {
      await pool.query(`CREATE DATABASE ${pg.escapeIdentifier(`run-${name}`)}`);
      await queryIn(name, 'CREATE TABLE counters (id text PRIMARY KEY, count integer)');
      const relayed = Object.assign(new URL(`run-${name}`, uri), { host });
      return { options: { type: 'postgres', uri: relayed.href } };
    },
    counters: (name) => queryIn(name, 'SELECT * FROM counters'),
    /** Gives every row of every table as text. */
    async dump(name) {
      const ownTables = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'";
      const read = ({ tablename }) => queryIn(name, `TABLE ${pg.escapeIdentifier(tablename)}`);
      const rows = (await Promise.all((await queryIn(name, ownTables)).map(read))).flat();
      const toText = (value) => (Buffer.isBuffer(value) ? value.toString() : JSON.stringify(value));
      return rows.map((row) => Object.values(row).map(toText).join(' '));
    },
    async dispose() {
      await pool.end();
      await dispose();
      network.close();
    },
  };
}
