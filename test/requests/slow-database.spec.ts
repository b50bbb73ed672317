import mongoose from 'mongoose';
import { bootOnMongo, failCommand } from '../storage/mongo/support.js';
import {
  age,
  all,
  boot,
  closeApps,
  each,
  handler,
  health,
  MINUTE,
  next,
  times,
} from '../support/app.js';
import { postgresTable } from '../support/backends.js';
import { describeMongo, mongoUri, startLaggingMongo } from '../support/mongo.js';
import { relayTo } from '../support/relay.js';
import { entries, later, places, poolOf } from './places.js';

const providers = [handler('default', () => {})];

describeMongo('a replica set whose secondary lags by 4 s', () => {
  let set;
  let uri;
  beforeAll(async () => {
    set = await startLaggingMongo(4);
    uri = `${set.uri}lag?directConnection=true`;
    // The indexes take several majority writes, so both tests share them.
    await (await bootOnMongo({ uri })).close();
  }, 120_000);
  afterAll(() => set?.dispose());

  it('delivers each message once, even under a lease that is shorter than a write', async () => {
    const app = await bootOnMongo({ uri, options: { lockTime: '3s' }, providers });
    const ids = times(15, (n) => `m${n}`);
    const [started, acked] = [all(app.events, 'started'), each(app.events, 'acked', ids)];
    await app.pitstop.storeMany(entries(['gone'], { in: '1h' }).concat(entries(ids)));
    expect(await app.pitstop.remove('gone')).toBe(true);
    await acked;
    expect(started).toMatchObject(ids.map(() => ({ attempt: 1 })));
    expect([app.logs, (await health(app)).status]).toEqual([[], 'up']);
  }, 120_000);

  it('with no majority, refuses stores, leaves the app its pool, and says why', async () => {
    const secondary = new mongoose.mongo.MongoClient(set.secondary, { directConnection: true });
    later(() => secondary.close());
    await secondary.db('admin').command({ fsync: 1, lock: true });
    const app = await bootOnMongo({
      uri,
      mongoose: { maxPoolSize: 5, waitQueueTimeoutMS: 1_000 },
      options: { requestTimeout: '3s', autoStart: false },
    });
    try {
      const stores = [];
      let refused = false;
      while (!refused) {
        stores.push(
          app.pitstop
            .store({ id: `s${stores.length}` }, { in: '1h' })
            .catch((e) => ((refused = true), e)),
        );
        // Until the first store is on the primary, a remove of nothing has no write to wait for.
        if (await app.messages.findOne({ _id: 's0' })) {
          stores.push(app.pitstop.remove('none').catch((error) => error));
        }
        expect(await app.connection.db.collection('users').findOne()).toBeNull();
      }
      const errors = await Promise.all(stores);
      expect(errors).toMatchObject(stores.map(() => ({ code: 'PITSTOP_STORAGE' })));
      expect(errors[0].message).toMatch(/no majority of the replica set/);

      const stalled = next(app.events, 'stalled');
      age(app, MINUTE);
      const cause = expect.stringMatching(/Could not (store|remove) a message: .*no majority/);
      expect(await health(app)).toEqual({ status: 'down', loop: 'stopped', message: cause });
      expect(await stalled).toMatchObject([{ error: { message: cause } }]);
      expect(app.logs).toContainEqual(expect.stringMatching(/^error: Stalled for \d+ s/));
    } finally {
      await secondary.db('admin').command({ fsyncUnlock: 1 });
    }
    // The recovery must be noticed although no further store is made.
    await next(app.events, 'storageRecovered');
    expect(await health(app)).toMatchObject({ status: 'up' });
  }, 120_000);
});

describe('pooled connections that go silent', () => {
  const options = { requestTimeout: '1.5s', loopTime: '1 day' };

  async function expectToResume({ events }, producer) {
    const errors = all(events, 'storageError');
    for (const id of ['first', 'second']) {
      await Promise.all([each(events, 'acked', [id]), producer.store({ id }, {})]);
    }
    // There must not be one timeout for each connection of the pool.
    expect(errors.length).toBeLessThan(5);
  }

  describeMongo('on MongoDB, while monitoring still answers', () => {
    it.each([
      ['while it is idle', options],
      ['under its claims', { ...options, loopTime: 50 }],
    ])('%s are replaced, and delivery resumes', async (_, options) => {
      const uri = mongoUri();
      const relay = await relayTo(`${uri}?directConnection=true`);
      const app = await bootOnMongo({ uri: relay.uri, options, providers });
      const users = app.connection.db.collection('users');
      await users.insertOne({});
      while (
        app.connection.getClient().topology.s.servers.values().next().value.pool
          .totalConnectionCount < 12
      ) {
        await Promise.all(times(20, () => users.find({ $where: 'sleep(20) || true' }).toArray()));
      }
      await Promise.all(times(20, () => users.findOne()));

      expect(relay.mute({ carried: 'lsid' })).toBeGreaterThan(9);
      await expectToResume(app, (await boot({ options: { uri } })).pitstop);
      await closeApps();
    });
  });

  it('on PostgreSQL are replaced, and delivery resumes', async () => {
    const { uri, table } = await postgresTable();
    const relay = await relayTo(uri);
    const pool = poolOf({
      connectionString: relay.uri,
      idleTimeoutMillis: 0,
      connectionTimeoutMillis: 3_000,
    });
    const place = { type: 'postgres', collection: table };
    const app = await boot({ options: { ...options, ...place, pool }, providers });
    await Promise.all([next(app.events, 'acked'), app.pitstop.store({}, {})]);
    for (const client of await Promise.all(times(9, () => pool.connect()))) client.release();

    expect(relay.mute()).toBeGreaterThan(8);
    await expectToResume(app, (await boot({ options: { ...place, uri } })).pitstop);
  });
});

describe('a database that hangs', () => {
  /**
   * Makes 5,000 stores, removes and gets. Returns their error codes, and the most requests that
   * were in flight at once.
   */
  async function flood({ pitstop, runtime }) {
    const { storage } = runtime.requests;
    let [inFlight, most] = [0, 0];
    for (const step of ['put', 'remove', 'get']) {
      const request = storage[step].bind(storage);
      storage[step] = (...args) => {
        most = Math.max(most, ++inFlight);
        return request(...args).finally(() => inFlight--);
      };
    }
    const ended = await Promise.allSettled([
      ...times(5_000, (n) => pitstop.store({ id: `s${n % 4_000}` }, {})),
      ...times(5_000, (n) => pitstop.remove(`r${n}`)),
      ...times(5_000, (n) => pitstop.get(`g${n}`)),
    ]);
    return { most, codes: new Set(ended.map((one: any) => one.reason?.code)) };
  }

  it('on PostgreSQL gets a handful of requests, and leaves the app half its pool', async () => {
    const app = await places.postgres.start({
      options: { requestTimeout: '2s' },
      pool: { max: 4 },
    });
    const { session, commit } = await app.begin();
    await session.query(`LOCK TABLE ${app.table}`);
    const flooding = flood(app);
    const waiters = `SELECT FROM pg_locks WHERE NOT granted AND relation = '${app.table}'::regclass`;
    while ((await app.pool.query(waiters)).rowCount < 2);
    expect(app.pool.totalCount - app.pool.idleCount + app.pool.waitingCount).toBe(2);

    const { most, codes } = await flooding;
    expect(codes).toEqual(new Set(['PITSTOP_STORAGE']));
    expect(most).toBeLessThanOrEqual(20);
    await commit();
    expect(await app.pitstop.store({ id: 'a' }, {})).toMatchObject({ id: 'a' });
  });

  describeMongo('on MongoDB', () => {
    /** Runs `work` while the server holds up each command of one app. */
    async function withDelay(blockTimeMS, requestTimeout, work) {
      const appName = `delayed-${process.pid}`;
      const options = { requestTimeout, autoStart: false };
      const app = await bootOnMongo({ mongoose: { appName }, options });
      const { connection } = await bootOnMongo();
      const failCommands = ['find', 'insert', 'update', 'delete'];
      app.commands.length = 0;
      await failCommand(connection, 'alwaysOn', {
        failCommands,
        appName,
        blockConnection: true,
        blockTimeMS,
      });
      await work(app).finally(() => failCommand(connection, 'off'));
    }

    it('gets a handful of requests, each with a time limit for the server', () =>
      withDelay(4_000, '1s', async (app) => {
        const { most, codes } = await flood(app);
        expect(codes).toEqual(new Set(['PITSTOP_STORAGE']));
        expect(most).toBeLessThanOrEqual(20);
        expect(app.commands.length).toBeLessThan(60);
        expect(app.commands.filter(({ maxTimeMS }) => !(maxTimeMS <= 1_000))).toEqual([]);
      }));

    it('rejects no caller while it still makes progress, though the queue takes twice requestTimeout', () =>
      withDelay(200, '2s', async ({ pitstop }) => {
        // The stores of one id go one by one, each as a read and a write.
        await Promise.all(times(10, (n) => pitstop.store({ id: 'a', n }, {})));
        expect((await pitstop.get('a')).message.n).toBe(9);
      }));
  });
});
