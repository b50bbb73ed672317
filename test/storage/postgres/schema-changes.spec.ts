// Tests that a change of the schema gets past a vacuum, and makes no write wait long.
import { jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { lockOutVacuum } from '../../../src/storage/postgres/schema-lock.js';
import { sql } from '../../../src/storage/sql/sql.js';
import { Tables } from '../../../src/storage/sql/tables.js';
import { NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { eventually } from '../../servers/wait.mjs';
import { postgresTable } from '../../support/backends.js';
import { storeLong, storeWithPart } from '../sql/long-journals.js';
import { later, opened, poolOf } from './support.js';

let uri: string;
let table: string;
let admin;
let storage: PostgresStorage;
beforeEach(async () => {
  ({ uri, table } = await postgresTable());
  admin = poolOf({ connectionString: uri });
  storage = await opened(new PostgresStorage({ uri, table }));
});

const open = (config = {}) =>
  opened(new PostgresStorage({ pool: poolOf({ connectionString: uri, ...config }), table }));
const dropExtension = () =>
  admin.query(`ALTER TABLE ${table} DROP journal; DROP INDEX ${table}_died`);

/** Waits until some connection holds, or waits for, a lock that meets the condition. */
function lockWhere(condition) {
  const text = `SELECT pid FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE ${condition}`;
  return eventually(condition, async () => (await admin.query(text)).rows[0]);
}

async function begin(statement) {
  const client = await admin.connect();
  later(() => client.release(true));
  await client.query(`BEGIN; ${statement}`);
  return client;
}

describe('while autovacuum is running on the table', () => {
  beforeEach(async () => {
    await admin.query('ALTER SYSTEM SET autovacuum_naptime = 1');
    await admin.query(`ALTER SYSTEM SET deadlock_timeout = '200ms'`);
    await admin.query('SELECT pg_reload_conf()');
    later(() => admin.query(`DROP TABLE ${table}`));
  });

  /** Starts a vacuum that would take minutes, and returns its process id. */
  async function slowVacuum() {
    const client = await poolOf({ connectionString: uri }).connect();
    await client.query(`
      ALTER TABLE ${table} SET (autovacuum_vacuum_cost_delay = 100, autovacuum_vacuum_cost_limit = 1);
      INSERT INTO ${table} (format, attempts, due_at, visible_at, id, topic, version)
        SELECT 99, 0, 0, 0, n, repeat('t', 1000), n FROM generate_series(1, 5000) AS n;
      DELETE FROM ${table}`);
    // A connection reports its dead rows to autovacuum as it ends.
    client.release(true);
    return vacuum();
  }
  const vacuum = () =>
    lockWhere(`relation = '${table}'::regclass AND granted AND query LIKE 'autovacuum:%'`);

  it("the extension's columns and indexes are added, whatever the role's timeouts", async () => {
    await dropExtension();
    await slowVacuum();
    await (await open({ options: '-c lock_timeout=150' })).extend();
    await admin.query(`SELECT journal, '${table}_died'::regclass FROM ${table}`);
  });

  it('the journal table and its triggers are added, but a role that may not cancels no vacuum', async () => {
    await admin.query(`CREATE ROLE ${table}; GRANT SELECT, INSERT, UPDATE, DELETE
                       ON ${table}, ${table}_meta TO ${table}`);
    const running = await slowVacuum();
    const warn = jest.spyOn(Logger.prototype, 'warn');
    later(() => warn.mockRestore());
    const warning = new Promise((resolve) => warn.mockImplementation(resolve));
    await admin.query('REVOKE CREATE ON SCHEMA public FROM PUBLIC');
    await storeLong(await open({ options: `-c role=${table}` }), 'guest');
    expect(await warning).toContain('permission denied');
    expect(await vacuum()).toEqual(running);

    await storeWithPart(await open(), 'a');
    const triggers = await admin.query(
      `SELECT FROM pg_trigger WHERE tgrelid = '${table}'::regclass`,
    );
    expect(triggers.rowCount).toBe(2);
  });
});

it('no write queues behind a change that waits for a vacuum that cannot be cancelled', async () => {
  await dropExtension();
  const vacuum = await begin(`LOCK ${table} IN SHARE UPDATE EXCLUSIVE MODE`);
  const extending = await open();
  await lockWhere(`relation = '${table}'::regclass AND NOT granted`);
  await admin.query(`BEGIN; LOCK ${table} IN ROW EXCLUSIVE MODE NOWAIT; COMMIT`);
  await vacuum.query('COMMIT');
  await extending.extend();
});

it('a change does not wait for a concurrent index build, which would end in a deadlock', async () => {
  const writer = await begin(`LOCK ${table} IN ROW EXCLUSIVE MODE`);
  const building = admin.query(`CREATE INDEX CONCURRENTLY ON ${table} (attempts)`);
  await lockWhere(`locktype = 'virtualxid' AND NOT granted`);
  const changer = await begin('');
  await expect(lockOutVacuum(changer, new Tables(table), sql`TRUE`)).resolves.toBeUndefined();
  await Promise.all([changer.query('COMMIT'), writer.query('COMMIT'), building]);
});

describe('an open transaction that has written', () => {
  it('to the messages does not delay a boot that creates the meta table again', async () => {
    await admin.query(`DROP TABLE ${table}_meta`);
    await storage.put([putOf(record('a'))], NOW, await begin(''));
    await (await open()).setPaused('a', true);
    expect(await storage.count(NOW)).toMatchObject([{ topic: 'a', paused: true }]);
  });

  it("to the app's table of the same name does not delay the refusal of that table", async () => {
    await admin.query(`DROP TABLE ${table}, ${table}_meta; CREATE TABLE ${table} (name text)`);
    await begin(`INSERT INTO ${table} VALUES ('a')`);
    await expect(open()).rejects.toThrow('needs a table of its own');
  });

  it('to a new history table does not delay a process that was about to create it', async () => {
    const other = await begin(`SELECT pg_advisory_lock(hashtext('pitstop:${table}'))`);
    const opening = storage.history.open();
    await lockWhere(`locktype = 'advisory' AND NOT granted`);
    await other.query(`
      CREATE TABLE ${table}_history (id text, place text); COMMIT;
      BEGIN; INSERT INTO ${table}_history VALUES ('a', 'a'); SELECT pg_advisory_unlock_all()`);
    await expect(opening).resolves.toBeUndefined();
  });
});
