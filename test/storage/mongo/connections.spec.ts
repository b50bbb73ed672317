import mongoose from 'mongoose';
import { inspect } from 'node:util';
import { boot, expectDelivery, handler, next, times } from '../../support/app.js';
import { describeMongo, mongoUri, startMongo } from '../../support/mongo.js';
import { ADDED_INDEXES, bootOnMongo } from './support.js';

const providers = [handler('default', () => {})];

describeMongo('a borrowed connection', () => {
  it('is the default connection, gets its indexes at boot, and stays open', async () => {
    const app = await bootOnMongo({ providers, mongoose: { autoIndex: false } });
    expect((await app.messages.indexes()).map(({ name }) => name)).toEqual([
      '_id_',
      'pitstop_visible',
      'pitstop_running',
      ...ADDED_INDEXES,
    ]);
    expect(await app.connection.syncIndexes()).toEqual({ 'Pitstop:pitstop': [] });
    await expectDelivery(app);
  });

  it('may be a named one, with a collection of any name', async () => {
    const app = await bootOnMongo({
      providers,
      mongoose: { connectionName: 'jobs' },
      options: { connectionName: 'jobs', collection: 'Later On' },
    });
    await expectDelivery(app);
    await app.pitstop.store({}, { in: '1h' });
    expect(await app.connection.db.collection('Later On').countDocuments({ format: 1 })).toBe(1);
  });

  it("is not affected by the app's plugins, filters, or read and write settings", async () => {
    const softDelete = (schema) => {
      schema.add({ deletedAt: Date, tenant: { type: String, required: true, unique: true } });
      schema.pre(/.*/, () => Promise.reject(new Error('The plugin ran.')));
    };
    const hostOnly = (connection) => connection.plugin(softDelete);
    mongoose.set('sanitizeFilter', true);
    mongoose.plugin(softDelete);
    try {
      const app = await bootOnMongo({
        // Direct, as the driver would otherwise wait for a secondary before it connects.
        uri: `${mongoUri()}?directConnection=true&readPreference=secondary&w=0&readConcernLevel=linearizable`,
        mongoose: {
          ignoreUndefined: true,
          autoIndex: false,
          promoteLongs: false,
          connectionFactory: hostOnly,
        },
        providers: [
          handler('default', (_, { attempt }) => attempt === 1 && Promise.reject('once'), {
            retry: { delay: 1 },
          }),
          handler('paid', () => {}, { transactional: true }),
        ],
      });
      const { pitstop, events, commands } = app;
      const message = { id: 'a', big: 5n, 'a.b': { $x: 1 } };
      await pitstop.store(message, { in: '1h' });
      await pitstop.store(message, { every: '1h' });
      expect((await pitstop.get('a')).message).toEqual(message);
      expect(await pitstop.remove('a')).toBe(true);

      const acked = next(events, 'acked', 2);
      await pitstop.storeMany([{ message: {} }, { message: {}, topic: 'paid' }]);
      await acked;
      expect((await pitstop.stats()).topics).toEqual([]);

      const writes = commands.filter((command) =>
        command.autocommit === false
          ? command.commitTransaction
          : command.insert || command.update || command.delete,
      );
      expect(new Set(writes.map((command) => command.writeConcern.w))).toEqual(
        new Set(['majority']),
      );
      expect(commands.filter((command) => command.$readPreference?.mode === 'secondary')).toEqual(
        [],
      );
    } finally {
      mongoose.set('sanitizeFilter', false);
      (mongoose as any).plugins.pop();
    }
  });
});

describeMongo('a connection of its own, to a standalone server with auth', () => {
  const auth = { user: 'pit', pass: 'p@ss:w/rd' };
  let server;
  beforeAll(async () => (server = await startMongo({ auth })));
  afterAll(() => server.dispose());

  it.each<[string, () => object]>([
    ['uri', () => ({ uri: server.uri })],
    ['uri with user and pass', () => ({ uri: `mongodb://${server.host}:${server.port}`, ...auth })],
    [
      'host and port',
      () => ({ host: server.host, port: server.port, ...auth, dbName: 'a', authSource: 'admin' }),
    ],
    ['hosts', () => ({ hosts: [`${server.host}:${server.port}`], ...auth, dbName: 'b' })],
  ])(
    'is made from %s, and its leasing loop finds messages from another process',
    async (_, options) => {
      const consumer = await boot({ options: options(), providers });
      await expectDelivery(consumer, (await boot({ options: options() })).pitstop);
      expect(consumer.logs).toEqual([]);
    },
  );

  it('fails the boot on a wrong password, and does not show it', async () => {
    const error = await boot({
      options: { host: server.host, port: server.port, user: 'pit', pass: 's3cret' },
    }).catch((thrown) => thrown);
    expect(error).toMatchObject({
      code: 'PITSTOP_STORAGE',
      message: expect.stringContaining('Authentication failed'),
    });
    expect(inspect(error, { depth: 9 })).not.toContain('s3cret');
  });

  it('refuses a transactional handler at boot', async () => {
    const transactional = [handler('a', () => {}, { transactional: true })];
    await expect(boot({ options: { uri: server.uri }, providers: transactional })).rejects.toThrow(
      /transactional, but .*standalone/,
    );
  });
});

describeMongo('a backlog', () => {
  it('needs far fewer requests than messages, and the change stream looks up no document', async () => {
    const { pitstop, events, commands } = await bootOnMongo({
      options: { autoStart: false },
      providers,
    });
    await pitstop.storeMany(times(2000, () => ({ message: {} })));
    commands.length = 0;
    const acked = next(events, 'acked', 2000);
    await pitstop.start();
    await acked;
    expect(commands.length).toBeLessThan(2000 * 0.25);
    const streams = commands.flatMap((command) => command.pipeline?.[0].$changeStream ?? []);
    expect(streams.length).toBeGreaterThan(0);
    expect(streams.filter((stream) => stream.fullDocument)).toEqual([]);
  });

  it('is listed a page at a time, and each page examines few index keys', async () => {
    const { pitstop, connection } = await bootOnMongo({ options: { autoStart: false } });
    const at = Date.now() + 3_600_000;
    await pitstop.storeMany(
      times(6_000, (n) => ({
        message: {},
        topic: ['alike', 'apart'][n % 2],
        at: at + (n % 2) * n,
        ...(n % 3 === 0 && { priority: 'low' }),
      })),
    );
    await connection.db.command({ profile: 2 });
    for (const topic of [undefined, 'alike', 'apart']) {
      for (const state of [undefined, 'scheduled']) {
        const { cursor } = await pitstop.list({ topic, state, limit: 10 });
        expect((await pitstop.list({ topic, state, limit: 10, cursor })).items).toHaveLength(10);
      }
    }
    await connection.db.command({ profile: 0 });

    const reads = await connection.db
      .collection('system.profile')
      .find({ 'command.find': 'pitstop' })
      .toArray();
    expect(reads.length).toBeGreaterThanOrEqual(12);
    expect(Math.max(...reads.map(({ keysExamined }) => keysExamined))).toBeLessThan(100);
  });

  it('is listed by an id prefix from the index of ids, which a renewal does not change', async () => {
    const { pitstop, connection } = await bootOnMongo();
    await pitstop.storeMany(times(20, (n) => ({ message: { id: `order:${n}` }, in: '1h' })));
    await connection.db.command({ profile: 2 });
    expect((await pitstop.list({ idPrefix: 'order:' })).items).toHaveLength(20);
    await connection.db.command({ profile: 0 });

    const read = await connection.db
      .collection('system.profile')
      .findOne({ 'command.find': 'pitstop', nreturned: 20 });
    expect(read.planSummary).toBe('IXSCAN { _id: 1 }');
    // With several plans to choose from, the server may choose another one for other data.
    expect(read.fromMultiPlanner).toBeUndefined();
  });

  it('in 300 topics is claimed by index, and each request examines few records', async () => {
    const { pitstop, events, connection } = await bootOnMongo({
      options: { autoStart: false },
      providers: [handler('*', () => {})],
    });
    await pitstop.storeMany(
      times(9_000, (n) => ({ message: {}, topic: `t${n % 300}`, in: n < 600 ? 0 : '1h' })),
    );
    await connection.db.createCollection('system.profile', { capped: true, size: 2 ** 25 });
    await connection.db.command({ profile: 2 });
    const acked = next(events, 'acked', 600);
    await pitstop.start();
    await acked;
    await connection.db.command({ profile: 0 });

    const profile = await connection.db
      .collection('system.profile')
      .find({ ns: /\.pitstop$/, keysExamined: { $exists: true } })
      .toArray();
    expect(profile.length).toBeGreaterThan(10);
    expect(
      Math.max(...profile.map((entry) => Math.max(entry.keysExamined, entry.docsExamined))),
    ).toBeLessThan(1000);
  });
});
