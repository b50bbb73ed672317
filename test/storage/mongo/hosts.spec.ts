import mongoose from 'mongoose';
import { MongoStorage } from '../../../src/index.js';
import { eventually } from '../../servers/wait.mjs';
import { boot, closeApps, each, expectDelivery, handler } from '../../support/app.js';
import { describeMongo, mongoUri, startMongo } from '../../support/mongo.js';
import { ADDED_INDEXES, bootOnMongo, INQUIRY_INDEXES } from './support.js';

const { MongoClient } = mongoose.mongo;
const quiet = (topic, options = {}) => handler(topic, () => {}, options);
const INDEXES = ['_id_', 'pitstop_visible', 'pitstop_running', ...ADDED_INDEXES];

describeMongo('an app that closes its connection and opens it again', () => {
  it.each(['the same', 'another'])('goes on with %s database', async (which) => {
    const app = await bootOnMongo({ providers: [quiet('default')] });
    const { connection, pitstop, events } = app;
    await connection.close();
    const meanwhile = pitstop.store({ id: 'meanwhile' }, { in: '1h' });
    await connection.openUri(which === 'another' ? mongoUri() : app.uri);

    await Promise.all([meanwhile, each(events, 'acked', ['a']), pitstop.store({ id: 'a' }, {})]);
    await connection.transaction((session) => pitstop.store({ id: 'b' }, { in: '2h', session }));
    expect(await connection.db.collection('pitstop').distinct('_id', { format: 1 })).toEqual([
      'b',
      'meanwhile',
    ]);
  });
});

describeMongo('a database that is dropped under a running app', () => {
  async function dropUnder(uri) {
    const apps = [];
    for (const topic of ['a', 'b']) {
      apps.push(await bootOnMongo({ uri, providers: [quiet(topic, { every: '1h' })] }));
    }
    const declared = apps.map(({ events }, index) =>
      each(events, 'stored', [`pitstop:schedule:${'ab'[index]}`]),
    );
    await apps[0].connection.dropDatabase();
    await Promise.all(declared);
    expect((await apps[0].messages.indexes()).map(({ name }) => name)).toEqual(INDEXES);
    expect(await apps[0].messages.countDocuments()).toBe(2);
  }

  it("gets back its indexes, and each process's schedules", () => dropUnder(mongoUri()));

  it('gets back its indexes and schedules on a standalone server too', async () => {
    const server = await startMongo();
    await dropUnder(`${server.uri}app`).finally(() => closeApps().then(() => server.dispose()));
  });

  it('is not assumed when only a schedule was removed', async () => {
    const storage = new MongoStorage({ uri: mongoUri() });
    const { pitstop } = await boot({
      options: { storage },
      providers: [quiet('a', { every: '1h' })],
    });
    await pitstop.remove('pitstop:schedule:a');
    expect(await storage.repair()).toBe(false);
  });
});

describeMongo("the on-demand indexes for an operator's queries", () => {
  const namesOn = async ({ messages }) => (await messages.indexes()).map(({ name }) => name);

  it.each([
    ['a list of schedules', ({ pitstop }) => pitstop.list({ recurring: true })],
    ['a list of retrying messages', ({ pitstop }) => pitstop.list({ state: 'retrying' })],
    ['a list of the latest deaths', ({ runtime }) => runtime.queries.deaths({ limit: 1 })],
  ])('are built for %s, and not before', async (_, inquire) => {
    const app = await bootOnMongo({ providers: [quiet('default')] });
    await app.pitstop.store({}, { key: 'a', in: '1h' });
    await Promise.all([app.pitstop.stats(), app.pitstop.list({ state: 'dead' })]);
    expect(await namesOn(app)).toEqual(INDEXES);
    await inquire(app);
    await eventually('the indexes', async () => (await namesOn(app)).length > INDEXES.length);
    expect(await namesOn(app)).toEqual([...INDEXES, ...INQUIRY_INDEXES]);
  });
});

describeMongo('a user with few privileges', () => {
  let server, admin;
  beforeAll(async () => {
    server = await startMongo({ auth: { user: 'root', pass: 'root' } });
    admin = new MongoClient(server.uri);
  });
  afterAll(() => admin.close().then(() => server.dispose()));

  async function bootAs(dbName, more, indexes) {
    const db = admin.db(dbName);
    const actions = ['find', 'insert', 'update', 'remove', ...more];
    await db.command({
      createRole: 'app',
      roles: [],
      privileges: [{ resource: { db: dbName, collection: '' }, actions }],
    });
    await db.command({ createUser: 'app', pwd: 'app', roles: ['app'] });
    if (indexes) {
      await db.collection('pitstop').createIndex({ format: 1, topic: 1, visibleAt: 1, _id: 1 });
      await db.collection('pitstop').createIndex({ leaseEnd: 1 }, { sparse: true });
    }
    const options = {
      host: server.host,
      port: server.port,
      dbName,
      authSource: dbName,
      user: 'app',
      pass: 'app',
    };
    return boot({ options, providers: [quiet('default')] });
  }

  it.each([
    ['lists', ['listIndexes']],
    ['blind', []],
  ])('can boot if the indexes exist under any name: %s', async (name, more) => {
    const { pitstop, events, runtime } = await bootAs(name, more, true);
    await Promise.all([each(events, 'acked', ['a']), pitstop.store({ id: 'a' }, {})]);
    expect(await runtime.requests.storage.repair()).toBe(false);
  });

  it('gets a slow answer and a warning if only the on-demand indexes are missing', async () => {
    const db = admin.db('inquires');
    await db
      .collection('pitstop')
      .createIndex({ key: 1, topic: 1, standing: 1, place: 1 }, { name: 'pitstop_keyed' });
    const { pitstop, logs } = await bootAs('inquires', ['listIndexes'], true);
    await pitstop.store({ id: 'daily' }, { every: '1 day' });
    await pitstop.store({ id: 'once' }, { in: '1 day' });
    expect((await pitstop.list({ recurring: true })).items).toMatchObject([{ id: 'daily' }]);
    expect((await pitstop.list({ state: 'retrying' })).items).toEqual([]);
    await eventually('the warning', async () => logs.length > 0);
    expect(JSON.stringify(logs).match(/pitstop_recurring/g)).toHaveLength(1);
  });

  it('is told what to grant if it cannot deliver, and can still boot only to store', async () => {
    const db = admin.db('partly');
    const options = { host: server.host, port: server.port, dbName: 'partly', keepHistory: '1h' };
    await (
      await boot({ options: { ...options, user: 'root', pass: 'root', authSource: 'admin' } })
    ).close();
    const on = (collection, actions) => ({ resource: { db: 'partly', collection }, actions });
    const privileges = [
      on('pitstop', ['find', 'insert', 'update']),
      on('pitstop_history', ['find']),
    ];
    await db.command({ createRole: 'app', roles: [], privileges });
    await db.command({ createUser: 'app', pwd: 'app', roles: ['app'] });
    const start = (providers) =>
      boot({ options: { ...options, user: 'app', pass: 'app', authSource: 'partly' }, providers });

    const storer = await start([]);
    await storer.pitstop.store({ id: 'a' }, { in: '1h' });
    const error = await start([quiet('default')]).catch((thrown) => thrown);
    const advised = JSON.parse(/grantPrivilegesToRole\(ROLE, (.*)\)$/.exec(error.message)[1]);
    expect([error.code, advised]).toEqual([
      'PITSTOP_SETUP',
      [on('pitstop', ['remove']), on('pitstop_history', ['insert', 'remove'])],
    ]);

    await db.command({ grantPrivilegesToRole: 'app', privileges: advised });
    await expectDelivery(await start([quiet('default')]));
    expect(await db.collection('pitstop_history').countDocuments()).toBe(1);
    expect(await db.collection('pitstop').distinct('_id', { format: 1 })).toEqual(['a']);

    const toSweep = [on('pitstop_history', ['remove'])];
    await db.command({ revokePrivilegesFromRole: 'app', privileges: toSweep });
    await expect(start([quiet('default')])).resolves.toHaveProperty('pitstop');
  });

  it('is told which commands to run if the indexes are missing', async () => {
    await expect(bootAs('empty', [], false)).rejects.toThrow(
      'run: db.getCollection("pitstop").createIndex({"format":1,',
    );
  });
});
