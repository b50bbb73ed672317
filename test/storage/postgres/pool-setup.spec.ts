// Tests of pools that prepare each new connection with `SET ROLE` and `SET search_path`.
import { setImmediate } from 'node:timers/promises';
import pg from 'pg';
import { Countdown } from '../../../src/core/deadline.js';
import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { deferred, expectDelivery, handler } from '../../support/app.js';
import { claimAll, watching } from '../helpers.js';
import { storeWithPart } from '../sql/long-journals.js';
import { database, later, opened, poolOf } from './support.js';

/** Creates a schema that the role owns. Both it and `public` have a table of orders. */
async function tenant() {
  const place = await database();
  await place.admin.query(`
    CREATE SCHEMA tenant AUTHORIZATION ${place.name};
    CREATE TABLE public.orders (author text);
    SET LOCAL ROLE ${place.name}; CREATE TABLE tenant.orders (author text)`);
  const rows = async (text) => (await place.admin.query(text)).rows;
  return { ...place, rows, statements: [`SET ROLE ${place.name}`, 'SET search_path = tenant'] };
}

const WAYS: Record<string, (config: pg.PoolConfig, statements: string[]) => pg.Pool> = {
  "a listener of 'connect'": (config, statements) =>
    poolOf(config).on('connect', (client) => void client.query(statements.join(';'))),
  '`onConnect`': (config, statements) =>
    poolOf({
      ...config,
      async onConnect(client) {
        for (const statement of statements) await client.query(statement);
      },
    }),
  '`verify`': (config, statements) =>
    poolOf({
      ...config,
      verify: (client, done) => client.query(statements.join(';'), done),
    } as any),
  'a subclass of Client': (config, statements) => {
    class Client extends pg.Client {
      connect(done?): any {
        super.connect((error) => (error ? done(error) : this.query(statements.join(';'), done)));
      }
    }
    return poolOf({ ...config, Client });
  },
};

it.each(Object.keys(WAYS))('connections beside the pool get the set-up of %s', async (way) => {
  const { start, uri, statements, rows, name } = await tenant();
  const pool = WAYS[way]({ connectionString: uri, max: 1 }, statements);
  const order = (_, { session }) => session.query('INSERT INTO orders VALUES (current_user)');
  const app = await start({
    options: { pool, keepHistory: '1 day' },
    providers: [handler('default', order, { transactional: true })],
  });
  await expectDelivery(app);
  await storeWithPart(app.runtime.requests.storage.backend, 'long', { topic: 'other' });

  expect(await rows('SELECT author FROM tenant.orders')).toEqual([{ author: name }]);
  expect(await rows('SELECT author FROM public.orders')).toEqual([]);
  expect(
    await rows(`SELECT schemaname, tableowner, count(*)::int FROM pg_tables
                WHERE tablename LIKE 'pitstop%' GROUP BY 1, 2`),
  ).toEqual([{ schemaname: 'tenant', tableowner: name, count: 4 }]);
});

it("emits 'remove' for each connection beside the pool for which it has emitted 'connect'", async () => {
  const { uri } = await database();
  const pool = poolOf({ connectionString: uri, max: 1 });
  const storage = await opened(new PostgresStorage({ pool }));
  const connected = new Promise((resolve) => pool.on('connect', resolve));
  const removed = new Promise((resolve) => pool.on('remove', resolve));
  await storage.history.open();
  expect(await removed).toBe(await connected);
});

it("a close during a listener's statement leaves no rejection unhandled", async () => {
  const { uri } = await database();
  const pool = poolOf({ connectionString: uri, max: 1 });
  const storage = await opened(new PostgresStorage({ pool }));
  const isSent = deferred();
  pool.on('connect', (client) => {
    void client.query('SELECT pg_sleep(30)');
    isSent.resolve();
  });
  const watch = watching(storage);
  await isSent.promise;
  expect(await watch.stop()).toBe('resolved');
  // Jest fails the test if Node reports an unhandled rejection by the next tick.
  await setImmediate();
});

it.each(['ROLE', 'SESSION AUTHORIZATION'])(
  'an overdue statement is terminated although the pool has run SET %s',
  async (what) => {
    const { uri, statements, admin } = await tenant();
    const onConnect = (client) => client.query(statements.join(';').replace('ROLE', what));
    const pool = poolOf({ connectionString: uri, onConnect });
    const storage = await opened(new PostgresStorage({ pool }));
    const locker = await admin.connect();
    later(() => locker.release(true));
    await locker.query('BEGIN; LOCK tenant.pitstop');
    const claim = new Countdown({ length: 1_000, onProgress() {} }).run((deadline) =>
      claimAll(storage, deadline),
    );
    await expect(claim).rejects.toThrow('PostgreSQL was still');
  },
);

describe('a set-up that Pitstop cannot repeat', () => {
  async function startWith(index, max) {
    const { start, uri, statements, admin, name } = await tenant();
    await admin.query(`GRANT ALL ON SCHEMA public TO ${name}`);
    const pool = poolOf({ connectionString: uri, max });
    const connect = pool.connect.bind(pool);
    pool.connect = (async () => {
      const client = await connect();
      await client.query(statements[index]);
      return client;
    }) as any;
    return start({ options: { pool } });
  }

  it('fails the boot if it sets the role', async () => {
    await expect(startWith(0, 10)).rejects.toMatchObject({
      code: 'PITSTOP_SETUP',
      message: expect.stringMatching(/the role "test_\w+".* gets "postgres".*`onConnect`/),
    });
  });

  it('fails the boot if it sets the search_path, and handlers would run beside the pool', async () => {
    await expect(startWith(1, 2)).rejects.toThrow('have the search_path "tenant"');
    await expectDelivery(await startWith(1, 3));
  });
});
