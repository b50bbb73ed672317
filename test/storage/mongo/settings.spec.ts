// Tests the settings that the owner of a connection or a collection may have chosen.
import mongoose from 'mongoose';
import mongoose8 from 'mongoose-8';
import { MongoStorage } from '../../../src/index.js';
import { closeAfterEach } from '../helpers.js';
import { boot, closeApps, each, expectDelivery, handler, next } from '../../support/app.js';
import { describeMongo, mongoUri } from '../../support/mongo.js';
import { itWithReleases, released } from '../../support/released.js';
import { ADDED_INDEXES, bootOnMongo, builtIndex } from './support.js';

const { later } = closeAfterEach();
const providers = [handler('default', () => {})];
const STRICT = { serverApi: { version: '1', strict: true, deprecationErrors: true } };

async function connect(uri = mongoUri(), options = {}, library: any = mongoose) {
  const connection = await library.createConnection(uri, options).asPromise();
  later(() => closeApps().then(() => connection.destroy()));
  return connection;
}

const namesOn = async (messages) => (await messages.indexes()).map(({ name }) => name);

describeMongo("a connection's settings", () => {
  const SETTINGS = {
    timeoutMS: { timeoutMS: 20_000 },
    'the strict Stable API': STRICT,
    'raw results': { raw: true },
    'types of its own': { promoteValues: false, promoteLongs: false, bsonRegExp: true },
    'its own ids and checks': {
      forceServerObjectId: true,
      checkKeys: true,
      serializeFunctions: true,
    },
    'no retries, and weak writes': { retryWrites: false, retryReads: false, w: 1, journal: false },
    'a short socket timeout, and compression': { socketTimeoutMS: 4_000, compressors: 'zlib' },
    'snapshot reads': { readConcernLevel: 'snapshot' },
  };

  describe.each([
    [9, mongoose],
    [8, mongoose8],
  ])('on Mongoose %d', (_, library) => {
    it.each(Object.keys(SETTINGS))('change nothing: %s', async (name) => {
      const connection = await connect(mongoUri(), SETTINGS[name], library);
      const again = (_, { session }) =>
        app.pitstop.storeMany([{ message: { id: 'next' } }], { session });
      const app = await boot({
        options: { storage: new MongoStorage({ borrow: () => connection }) },
        providers: [...providers, handler('paid', again, { transactional: true })],
      });
      const { pitstop, events, logs } = app;

      const message = { id: 'kept', big: 5n, half: 0.5, 'a.b': { $x: [1] } };
      await pitstop.store(message, { in: '1h' });
      await connection.transaction((session) => pitstop.store(message, { every: '1h', session }), {
        writeConcern: { w: 'majority' },
      });
      await Promise.all([
        each(events, 'acked', ['paid', 'next']),
        pitstop.store({ id: 'paid' }, { topic: 'paid' }),
      ]);
      expect((await pitstop.get('kept')).message).toEqual(message);
      expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 1 }]);
      expect(await app.runtime.requests.storage.repair()).toBe(false);
      expect(await pitstop.removeMany({ topic: 'default' })).toBe(1);
      expect(logs).toEqual([]);
    });
  });

  it('leave a quiet change stream open under a short socket timeout', async () => {
    const { commands, ...app } = await bootOnMongo({
      providers,
      mongoose: { socketTimeoutMS: 4_000 },
    });
    await expectDelivery(app);
    while (!commands.some(({ getMore }) => getMore)) await expectDelivery(app);
    expect(commands.find(({ getMore }) => getMore).maxTimeMS).toBe(2_000);
  });
});

describeMongo('under the strict Stable API', () => {
  async function expectIndexed({ pitstop, uri }) {
    const { db } = await connect(uri);
    await pitstop.storeMany(Array.from({ length: 50 }, () => ({ message: {}, in: '1h' })));
    await db.command({ profile: 2 });
    await pitstop.list({ state: 'running' });
    await db.command({ profile: 0 });
    const listing = { 'command.filter.$and.leaseEnd': { $exists: true } };
    expect(await db.collection('system.profile').findOne(listing)).toMatchObject({
      docsExamined: 0,
    });
  }

  itWithReleases(
    'running messages are listed by index, and 0.1.0 boots on the same collection',
    async () => {
      const app = await bootOnMongo({ mongoose: STRICT });
      await expectDelivery(await bootOnMongo({ uri: app.uri, library: released, providers }));
      await expectIndexed(app);
    },
  );

  itWithReleases(
    'a collection of 0.1.0 gets the partial index, which other clients do not build',
    async () => {
      const { uri, messages } = await bootOnMongo({ library: released });
      await bootOnMongo({ uri });
      await builtIndex(messages, 'pitstop_keyed');
      expect(await namesOn(messages)).toEqual([
        '_id_',
        'pitstop_visible',
        'pitstop_leased',
        ...ADDED_INDEXES,
      ]);

      const app = await bootOnMongo({ uri, mongoose: STRICT });
      await builtIndex(messages, 'pitstop_running');
      await expectIndexed(app);
    },
  );
});

describeMongo("a plugin's unique index", () => {
  it('does not reach the collection, and syncIndexes drops nothing there', async () => {
    const plugin = (schema) => {
      schema.add({ slug: { type: String, unique: true } });
      schema.index({ topic: 1 }, { unique: true }).set('autoIndex', true);
    };
    const connectionFactory = (connection) => connection.plugin(plugin);
    const { connection, messages, ...app } = await bootOnMongo({
      mongoose: { connectionFactory },
      providers,
    });
    await messages.createIndex({ _id: 'hashed' });
    const model = connection.model('Pitstop:pitstop');
    await Promise.all([model.init(), model.createIndexes(), connection.syncIndexes()]);
    expect(await namesOn(messages)).toEqual([
      '_id_',
      'pitstop_visible',
      'pitstop_running',
      ...ADDED_INDEXES,
      '_id_hashed',
    ]);
    await expectDelivery(app);
  });
});

describeMongo('a collection that already exists', () => {
  async function bootAfter(prepare, library = undefined) {
    const uri = mongoUri();
    await prepare((await connect(uri)).db);
    return bootOnMongo({ uri, providers, library });
  }
  const made = (options) => (db) => db.createCollection('pitstop', options);
  const indexed = (key, options) => (db) => db.collection('pitstop').createIndex(key, options);
  const VISIBLE = { format: 1, topic: 1, visibleAt: 1, _id: 1 };

  it.each([
    ['is capped', made({ capped: true, size: 2 ** 20 })],
    ['has a collation', made({ collation: { locale: 'en', strength: 2 } })],
    ['has a TTL', indexed({ dueAt: 1 }, { expireAfterSeconds: 3_600 })],
    ['is unique', indexed({ slug: 1 }, { unique: true, sparse: true })],
    ['is hidden', indexed(VISIBLE, { name: 'pitstop_visible', hidden: true })],
  ])('works, with a warning, if it or an index %s', async (warning, prepare) => {
    const app = await bootAfter(prepare);
    await expectDelivery(app);
    expect(app.logs).toEqual([expect.stringContaining(warning)]);
  });

  it('may be clustered, and two concurrent stores of one id then both succeed', async () => {
    const app = await bootAfter(made({ clusteredIndex: { key: { _id: 1 }, unique: true } }));
    const other = await bootOnMongo({ uri: app.uri });
    for (let id = 0; id < 10; id++) {
      await Promise.all([app, other].map(({ pitstop }) => pitstop.store({ id }, { in: '1h' })));
    }
    await Promise.all([next(app.events, 'acked'), app.pitstop.runNow(0)]);
    expect(app.logs).toEqual([]);
  });

  itWithReleases.each([
    ['view', made({ viewOn: 'other', pipeline: [] })],
    ['time series', made({ timeseries: { timeField: 'dueAt' } })],
  ])('is refused if it is a %s, on which 0.1.0 fails too', async (kind, prepare) => {
    await expect(bootAfter(prepare)).rejects.toThrow(`"pitstop" is a ${kind}`);
    const onReleased = bootAfter(prepare, released).then(({ pitstop }) => pitstop.store({}, {}));
    await expect(onReleased).rejects.toThrow();
  });
});
