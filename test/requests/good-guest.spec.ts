import { jest } from '@jest/globals';
import { bootOnMongo } from '../storage/mongo/support.js';
import { boot, bootFake, each, handler, next, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { describeMongo } from '../support/mongo.js';
import { entries } from './places.js';

const MIB = 2 ** 20;

for (const backend of backends) {
  backend.describe(`on ${backend.name}`, () => {
    let storage;
    beforeEach(async () => (storage = (await backend.create())()));

    it('batches and claims of large messages are bounded in bytes, and starve no small ones', async () => {
      const order = [];
      const { pitstop, tester } = await bootFake({
        storage,
        options: { autoStart: false, concurrency: 100 },
        providers: [handler('*', (_, { topic }) => order.push(topic))],
      });
      const [put, claim] = [jest.spyOn(storage, 'put'), jest.spyOn(storage, 'claim')];
      const text = 'x'.repeat(MIB - 100);
      await Promise.all(times(60, () => pitstop.store({ text }, { topic: 'big' })));
      expect(Math.max(...put.mock.calls.map(([puts]: any) => puts.length))).toBeLessThanOrEqual(8);

      await pitstop.store({}, { topic: 'small' });
      await pitstop.start();
      expect(await tester.advance('1s')).toHaveLength(61);
      const claims: any[] = await Promise.all(claim.mock.results.map(({ value }) => value));
      expect(Math.max(...claims.map((records) => records.length))).toBeLessThanOrEqual(18);
      expect(order.indexOf('small')).toBeLessThan(34);
    });

    it('3,000 topics are counted, and 5,000 listened to', async () => {
      const { pitstop } = await boot({ options: { storage } });
      const topics = times(5_000, (n) => `t${n}`);
      const stored = topics.slice(0, 3_000).map((topic) => ({ message: {}, topic, in: '1h' }));
      await pitstop.storeMany([...stored, { message: { id: 'due' }, topic: 't2999' }]);
      const counts = (await pitstop.stats()).topics;
      expect(counts.filter(({ scheduled }) => scheduled === 1)).toHaveLength(2_999);
      expect(counts.filter(({ overdue }) => overdue)).toMatchObject([
        { topic: 't2999', scheduled: 2 },
      ]);

      const { value } = await pitstop.listen({ topics })[Symbol.asyncIterator]().next();
      expect(value.message).toEqual({ id: 'due' });
    });

    it('a bulk operation reports its progress, and misses nothing', async () => {
      const { pitstop } = await boot({ options: { storage } });
      await pitstop.store({ id: 'model' }, { topic: 'other' });
      const model = await storage.get('model');
      const dead = { ...model, topic: 'default', visibleAt: Date.UTC(9999, 11, 31) };
      await storage.put(
        times(4_500, (n) => ({ record: { ...dead, id: `d${n}` }, fresh: true })),
        0,
      );

      const deadline = {
        within: (work) => work(),
        serverTime: () => 30_000,
        progressed: jest.fn(),
      };
      expect(await storage.revive({ topic: 'default' }, 0, deadline)).toBe(4_500);
      expect(await storage.removeMany({ topic: 'default' }, 0, deadline)).toBe(4_500);
      expect((await pitstop.list()).items).toMatchObject([{ id: 'model' }]);
      if (backend.name !== 'memory')
        expect(deadline.progressed.mock.calls.length).toBeGreaterThan(3);
    });
  });
}

describeMongo('a borrowed MongoDB connection', () => {
  it.each([1, 2, 3])('with a pool of %i is not used up by a change stream', async (maxPoolSize) => {
    const app = await bootOnMongo({
      mongoose: { maxPoolSize },
      providers: [handler('default', () => app.connection.db.collection('users').findOne())],
    });
    const { pitstop } = await boot({ options: { uri: app.uri } });
    await Promise.all([each(app.events, 'acked', ['a']), pitstop.storeMany(entries(['a']))]);
    expect(app.commands.filter(({ pipeline }) => pipeline?.[0].$changeStream)).toEqual([]);
  });

  it('counts 3,000 topics, or 1,000 steps, in under 100 requests', async () => {
    const { pitstop, commands } = await bootOnMongo({ options: { autoStart: false } });
    await pitstop.storeMany(times(3_000, (n) => ({ message: {}, topic: `t${n}`, in: '90m' })));
    commands.length = 0;
    expect((await pitstop.stats()).topics).toHaveLength(3_000);
    const steps = await pitstop.forecast({ step: '1h', steps: 1_000 });
    expect(steps.map(({ count }) => count)).toEqual(times(1_000, (n) => (n === 1 ? 3_000 : 0)));
    expect(commands.length).toBeLessThan(100);
    expect(Math.max(...commands.map(({ pipeline = [] }) => pipeline.length))).toBeLessThan(50);
  });

  it('is sent hello at boot only to measure the clock, and no write at a later boot', async () => {
    const { uri } = await bootOnMongo();
    const app = await bootOnMongo({ uri, init: false, providers: [handler('default', () => {})] });
    const now = jest.spyOn(app.runtime.requests.storage.backend, 'now');
    await app.app.init();
    expect(app.commands.filter((command) => command.createIndexes)).toEqual([]);
    await Promise.all([next(app.events, 'acked'), app.pitstop.store({}, {})]);
    expect(app.commands.filter(({ hello }) => hello)).toHaveLength(now.mock.calls.length);
  });
});
