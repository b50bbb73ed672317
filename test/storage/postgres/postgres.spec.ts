import { inspect } from 'node:util';
import { jest } from '@jest/globals';
import type pg from 'pg';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { storageConformance } from '../../../src/testing/conformance/index.js';
import {
  ack,
  backlog,
  idsOf,
  LATER,
  leaseOf,
  nack,
  NOW,
  putOf,
  record,
} from '../../../src/testing/conformance/records.js';
import { postgresTable } from '../../support/backends.js';
import { claimAll, closeAfterEach } from '../helpers.js';

jest.setTimeout(60_000);

const { opened, later, poolOf } = closeAfterEach();

let uri: string;
let table: string;
beforeEach(async () => {
  ({ uri, table } = await postgresTable());
});

function appPool(config: pg.PoolConfig = {}) {
  return poolOf({ connectionString: uri, ...config });
}

async function appClient() {
  const client = await appPool().connect();
  later(() => client.release(true));
  return client;
}

describe('a borrowed pool', () => {
  it('stays open after close, and keeps no error listener of Pitstop', async () => {
    const pool = appPool();
    await (await opened(new PostgresStorage({ pool, table }))).close();
    expect((await pool.query('SELECT 1 AS one')).rows).toEqual([{ one: 1 }]);
    expect(pool.listenerCount('error')).toBe(0);
  });

  it('commits each write durably, even if the pool has synchronous_commit off', async () => {
    const pool = appPool({ max: 1, options: '-c synchronous_commit=off' });
    const storage = await opened(new PostgresStorage({ pool, table }));
    // A deferred trigger runs as its transaction commits, and so sees the setting that counts.
    await pool.query(`
      CREATE TEMP TABLE commits (setting text);
      CREATE FUNCTION pg_temp.note() RETURNS trigger LANGUAGE plpgsql AS
        $$ BEGIN INSERT INTO commits VALUES (current_setting('synchronous_commit')); RETURN NULL; END $$;
      CREATE CONSTRAINT TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON ${table}
        INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION pg_temp.note()`);

    await storage.put([{ ...putOf(record('a')), fresh: true }], NOW);
    await storage.put([putOf(record('a')), putOf(record('b')), putOf(record('c'))], NOW);
    await storage.remove(['b']);
    const [a, c] = await claimAll(storage);
    await storage.renew([leaseOf(a!)], LATER);
    await storage.settle([ack(a!)]);
    await storage.settle([nack(c!)]);
    await storage.removeMany({}, NOW);

    const { rows } = await pool.query('SELECT setting, count(*)::int FROM commits GROUP BY 1');
    expect(rows).toEqual([{ setting: 'on', count: 11 }]);
    const setting = await pool.query('SHOW synchronous_commit');
    expect(setting.rows).toEqual([{ synchronous_commit: 'off' }]);
  });

  const ODD_POOLS: Record<string, pg.PoolConfig> = {
    'one connection, and parsers and a bytea format of its own': {
      max: 1,
      types: { getTypeParser: () => () => 'parsed by the app' },
      options: '-c bytea_output=escape',
    },
    'serializable transactions': { options: '-c default_transaction_isolation=serializable' },
  };

  it.each(Object.keys(ODD_POOLS))(
    'passes the conformance suite with %s',
    async (name) => {
      const pool = appPool(ODD_POOLS[name]);
      const cases = storageConformance(async () => {
        const { table } = await postgresTable();
        return () => new PostgresStorage({ pool, table });
      });
      const failures: string[] = [];
      for (const { name, run } of cases) await run().catch((e) => failures.push(`${name}: ${e}`));
      expect(failures).toEqual([]);
    },
    240_000,
  );

  it('must be a Pool and not a client, and cannot be combined with a uri', async () => {
    const [pool, client] = [appPool(), await appClient()];
    await expect(new PostgresStorage({ pool: client }).open()).rejects.toThrow(/must be a Pool/);
    await expect(new PostgresStorage({ pool, uri }).open()).rejects.toThrow(/either/);
    await expect(new PostgresStorage({}).open()).rejects.toThrow(/either/);
  });
});

describe('a boot', () => {
  it('is safe for twelve replicas at once', async () => {
    await Promise.all(
      Array.from({ length: 12 }, () => opened(new PostgresStorage({ uri, table }))),
    );
    const { rows } = await appPool().query(`SELECT * FROM ${table}_meta`);
    expect(rows).toEqual([{ name: 'version', value: '1' }]);
  });

  it('needs the CREATE privilege only while the tables are missing', async () => {
    const [admin, role] = [appPool(), `${table}_role`];
    // Before PostgreSQL 15, every role has that privilege.
    await admin.query(`CREATE ROLE ${role}; REVOKE CREATE ON SCHEMA public FROM PUBLIC`);
    const pool = appPool({ options: `-c role=${role}` });
    await expect(new PostgresStorage({ pool, table }).open()).rejects.toMatchObject({
      code: 'PITSTOP_SETUP',
      message: expect.stringContaining('permission denied'),
    });

    await opened(new PostgresStorage({ uri, table }));
    await admin.query(`GRANT SELECT, INSERT, UPDATE, DELETE ON ${table}, ${table}_meta TO ${role}`);
    const storage = await opened(new PostgresStorage({ pool, table }));
    await storage.put([putOf(record('a'))], NOW);
    expect(idsOf(await claimAll(storage))).toEqual(['a']);
  });

  it.each([
    ['a wrong password', 'postgres://postgres:s3cret@HOST/postgres', /authentication failed/],
    ['an unescaped password', 'postgres://postgres:s3cret/#@HOST/postgres', /percent-encoded/],
    ['no scheme', 'postgres:s3cret@HOST/postgres', /must look like/],
  ])('fails on a uri with %s, and does not show the password', async (_, template, reason) => {
    const wrong = template.replace('HOST', new URL(uri).host);
    const error = await new PostgresStorage({ uri: wrong }).open().catch((thrown) => thrown);
    expect(error.message).toMatch(reason);
    expect(inspect(error, { depth: 9, showHidden: true })).not.toContain('s3cret');
  });
});

it('stores a batch that is too large for one statement', async () => {
  const storage = await opened(new PostgresStorage({ uri, table }));
  const payload = { bytes: Buffer.alloc(2 ** 20, 7) };
  const puts = backlog(20).map((one) => putOf({ ...one, payload }));
  expect(await storage.put(puts, NOW)).toEqual(
    puts.map((put) => ({ action: 'insert', dueAt: put.record.dueAt })),
  );
  expect(await storage.count(NOW)).toMatchObject([{ scheduled: 20 }]);
});

it('reports which writes of a batch the server refused, if it accepted others', async () => {
  await opened(new PostgresStorage({ uri, table }));
  const pool = appPool({ options: '-c lock_timeout=500' });
  const storage = await opened(new PostgresStorage({ pool, table }));
  await storage.put([putOf(record('locked'))], NOW);
  await (await appClient()).query(`BEGIN; SELECT FROM ${table} FOR UPDATE`);

  expect(await storage.put([putOf(record('locked')), putOf(record('new'))], NOW)).toMatchObject([
    { action: 'fail', error: { code: '55P03' } },
    { action: 'insert' },
  ]);
  await expect(storage.put([putOf(record('locked'))], NOW)).rejects.toThrow(/lock timeout/);
});
