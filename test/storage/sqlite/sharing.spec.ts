// Tests of a file that the app opens too. SQLite's locks belong to a whole process, so each test
// asks another process what the file really holds.
import { execFileSync } from 'node:child_process';
import { closeSync, existsSync, openSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import Sqlite from 'better-sqlite3';
import Libsql from 'libsql';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import { NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { boot } from '../../support/app.js';
import { sqlitePath } from '../../support/backends.js';
import { describeIf } from '../../support/servers.js';
import { closeAfterEach } from '../helpers.js';

const { opened, later } = closeAfterEach();
const describeLinux = describeIf(process.platform === 'linux');
const REFUSAL = { code: 'PITSTOP_SETUP', message: expect.stringContaining('a file of its own') };

/** Runs a statement in another process, which then closes the file. */
function elsewhere(path: string, statement: string): string[] {
  const script = `
    const file = new (require('better-sqlite3'))(process.argv[1]);
    console.log(JSON.stringify(file.prepare(process.argv[2]).pluck().all()));
    file.close();`;
  return JSON.parse(String(execFileSync(process.execPath, ['-e', script, path, statement])));
}
const storedIn = (path: string) => elsewhere(path, 'SELECT id FROM pitstop ORDER BY id');

let path: string;
let storage: SqliteStorage;
const put = (id: string) => storage.put([putOf(record(id))], NOW);
beforeEach(async () => {
  path = sqlitePath();
  storage = await opened(new SqliteStorage({ path }));
  await put('first');
});

function openLibsql(file = path) {
  const other = new Libsql(file);
  later(() => other.open && other.close());
  return other;
}

describe('another copy of SQLite that has opened and closed the file', () => {
  it('makes each later store reject, and loses no earlier one', async () => {
    const link = sqlitePath();
    await storage.close();
    symlinkSync(path, link);
    const { pitstop } = await boot({ options: { type: 'sqlite', path: link, autoStart: false } });
    await pitstop.store({ id: 'kept' }, { in: '1h' });
    const other = openLibsql();
    other.exec('CREATE TABLE orders (id text)');
    other.close();

    await expect(pitstop.store({}, { in: '1h' })).rejects.toMatchObject(REFUSAL);
    await expect(pitstop.store({}, { in: '1h' })).rejects.toMatchObject(REFUSAL);
    await expect(pitstop.get('kept')).rejects.toMatchObject(REFUSAL);
    expect(storedIn(path)).toEqual(['first', 'kept']);
  });

  it("keeps what is in its next log when Pitstop's connection closes", async () => {
    const first = openLibsql();
    first.exec('CREATE TABLE orders (id text)');
    first.close();
    const second = openLibsql();
    second.exec(`INSERT INTO orders VALUES ('before')`);
    await storage.close();
    second.exec(`INSERT INTO orders VALUES ('after')`);
    expect(elsewhere(path, 'SELECT id FROM orders')).toEqual(['before', 'after']);
  });
});

it('a write rejects if the log is deleted before its commit', async () => {
  const lost = {
    ...putOf(record('lost')),
    get fresh() {
      rmSync(`${path}-wal`, { force: true });
      return true;
    },
  };
  await expect(storage.put([lost], NOW)).rejects.toMatchObject(REFUSAL);
});

describeLinux('another copy of SQLite that has the file open', () => {
  it('makes a write reject that its transaction would overwrite', async () => {
    const other = openLibsql();
    other.exec('BEGIN IMMEDIATE; CREATE TABLE orders (id text)');
    await expect(put('overwritten')).rejects.toMatchObject(REFUSAL);
    other.exec(`INSERT INTO orders VALUES ('a'); COMMIT`);
    expect([storedIn(path), elsewhere(path, 'SELECT id FROM orders')]).toEqual([['first'], ['a']]);
  });

  it('fails the boot', async () => {
    const file = sqlitePath();
    openLibsql(file).exec('PRAGMA journal_mode = WAL; CREATE TABLE orders (id text)');
    await expect(new SqliteStorage({ path: file }).open()).rejects.toMatchObject(REFUSAL);
    expect(elsewhere(file, `SELECT name FROM sqlite_schema`)).toEqual(['orders']);
  });
});

describeLinux('a read of the file with the fs module', () => {
  const readAll = () => ['', '-wal', '-shm'].map((suffix) => readFileSync(path + suffix));

  it('loses nothing, because Pitstop locks the file again', async () => {
    readAll();
    const backup = openSync(`${path}-shm`, 'r');
    later(() => closeSync(backup));
    await put('second');
    expect(storedIn(path)).toEqual(['first', 'second']);
    expect(existsSync(`${path}-wal`)).toBe(true);
    await put('third');
    expect(storedIn(path)).toEqual(['first', 'second', 'third']);
  });

  it('makes the next write reject if another process has deleted the log by then', async () => {
    readAll();
    expect(storedIn(path)).toEqual(['first']);
    await expect(put('lost')).rejects.toMatchObject(REFUSAL);
  });
});

it('the same better-sqlite3 can open, write and close the file at any time', async () => {
  const second = await opened(new SqliteStorage({ path, table: 'second' }));
  for (const id of ['a', 'b']) {
    const own = new Sqlite(path);
    own.exec(`CREATE TABLE ${id} (id text)`);
    await put(`${id}1`);
    own.pragma('wal_checkpoint(TRUNCATE)');
    own.close();
    await second.close();
    await put(`${id}2`);
  }
  expect(storedIn(path)).toEqual(['a1', 'a2', 'b1', 'b2', 'first']);
});

it('another connection can write between the indexes that a boot builds', async () => {
  const other = new Sqlite(path, { timeout: 0 });
  later(() => other.close());
  const count = other.prepare(`SELECT count(*) FROM pragma_index_list('pitstop')`).pluck();
  const all = count.get() as number;
  other.exec('DROP INDEX pitstop_keyed; DROP INDEX pitstop_failed; DROP INDEX pitstop_died');

  const seen = [];
  const progressed = () => seen.push(other.transaction(() => count.get()).immediate());
  const deadline = { progressed, serverTime: () => 10_000, within: (work) => work() };
  const booting = new SqliteStorage({ path });
  later(() => booting.close());
  await booting.open(deadline as any);
  expect(seen).toEqual([all - 3, all - 2, all - 1, all]);
});
