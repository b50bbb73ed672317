import { SnoozeError } from '../../../src/index.js';
import { at, handler, offsets, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, gates, idsOf, recordCalls } from '../support.js';
import { busiest, ownKinds } from './support.js';

const ids = (count, prefix = 'm') => times(count, (n) => `${prefix}${n}`);
const TOPIC = { topic: 'default' };
const KEY = { topic: 'default', key: 'a' };
const HOURLY = { rate: { max: 1, per: 3_600_000 } };
const memory = backends.find(({ name }) => name === 'memory');

/** The calls are made by a process with no handlers, as those of a dashboard may be. */
async function fleetOn(backend, options = {}, handle: any = () => {}, workers = 1) {
  const providers = (index) => (index === 0 ? [] : [handler('default', handle, options)]);
  return bootFleet(backend, providers, { replicas: 1 + workers });
}

async function listAll(pitstop, options) {
  const items = [];
  let cursor;
  do {
    const page = await pitstop.listLimits({ ...options, cursor });
    items.push(...page.items);
    cursor = page.cursor;
  } while (cursor);
  return items.map(({ topic, key }) => `${topic} ${key}`).sort();
}

for (const backend of backends) {
  backend.describe(`setLimits, on ${backend.name}`, () => {
    it('limits a topic whose code sets no limit, until it is set to null', async () => {
      const { pitstop, store, pass, storage } = await fleetOn(backend, {}, undefined, 2);
      await pitstop.setLimits(TOPIC, { rate: { max: 2, per: '1h' } });
      await store(ids(5));
      expect(await pass('3s')).toHaveLength(2);
      const [waiting] = (await pitstop.list()).items;
      expect(await pitstop.get(waiting.id)).toMatchObject({
        attempts: 0,
        blockedBy: { reason: 'limit' },
      });
      const rate = { max: 2, per: 3_600_000 };
      expect((await pitstop.stats()).topics[0].limits).toEqual({
        concurrency: null,
        rate: { ...rate, used: 2 },
        heldUntil: null,
        override: { rate },
      });

      await pitstop.setLimits(TOPIC, null);
      expect(await pass('3s')).toHaveLength(3);
      await store([{ id: 'later', in: '1h' }]);
      expect((await pitstop.stats()).topics[0].limits).toBeUndefined();
      expect(await ownKinds(storage)).toEqual(['limit']);
    });

    it('wakes a key that waits for its rate, and leaves the other keys as they are', async () => {
      const { pitstop, store, pass } = await fleetOn(backend, { perKey: HOURLY });
      await store(ids(4, 'a'), { key: 'a' });
      await store(ids(2, 'b'), { key: 'b' });
      expect(idsOf(await pass()).sort()).toEqual(['a0', 'b0']);
      await pitstop.setLimits(KEY, { rate: { max: 3, per: '1h' } });
      expect(idsOf(await pass('1s'))).toEqual(['a1', 'a2']);
      expect((await pitstop.get('a3')).blockedBy).toEqual({ reason: 'limit' });
    });

    it('can be read, listed in pages and seen in `stats()`, with no message stored', async () => {
      const { pitstop, storage } = await bootFleet(backend, () => []);
      const keys = ['$where', 'a.b', "it's", ...ids(4)];
      await Promise.all(keys.map((key) => pitstop.setLimits({ topic: 'x/y', key }, HOURLY)));
      await pitstop.setLimits({ topic: 'x/y' }, HOURLY);
      await pitstop.setLimits({ topic: 'x/y' }, { concurrency: 3 });
      await pitstop.setLimits({ topic: 'z', key: 7 }, { concurrency: 2 });

      const ofTopic = [...keys, null].map((key) => `x/y ${key}`).sort();
      expect(await listAll(pitstop, { topic: 'x/y', limit: 3 })).toEqual(ofTopic);
      expect(await listAll(pitstop, { limit: 4 })).toEqual([...ofTopic, 'z 7']);
      expect(await pitstop.getLimits({ topic: 'z', key: '7' })).toEqual({
        topic: 'z',
        key: '7',
        limits: { concurrency: 2 },
        setAt: at(0),
      });
      expect(await pitstop.getLimits({ topic: 'z' })).toBeNull();
      expect((await pitstop.stats()).topics).toMatchObject([
        {
          topic: 'x/y',
          limits: { rate: null, override: { concurrency: 3 }, hasKeyOverrides: true },
        },
        { topic: 'z', scheduled: 0, limits: { concurrency: null, hasKeyOverrides: true } },
      ]);

      for (const { topic, key } of (await pitstop.listLimits()).items) {
        await pitstop.setLimits(key === null ? { topic } : { topic, key }, null);
      }
      expect(await ownKinds(storage, 'x/y')).toEqual([]);
    });

    it('is forgotten with all else that is kept of a key, in every topic', async () => {
      const providers = () => [handler('*', () => {}, { perKey: HOURLY })];
      const { pitstop, store, pass, storage } = await bootFleet(backend, providers);
      for (const key of ['gone', 'kept']) {
        await store(ids(2, key), { key });
        await pitstop.pause({ topic: 'paused', key });
        await pitstop.setLimits({ topic: 'limited', key }, HOURLY);
      }
      await pass();
      await pitstop.pause('default');
      await pitstop.purge({ key: 'gone' });
      expect(await ownKinds(storage)).toEqual(['key-override', 'key-pause', 'key-rate', 'turn']);
      expect(await listAll(pitstop, {})).toEqual(['limited kept']);

      // The rate of a purged key starts afresh.
      await store(ids(1, 'again'), { key: 'gone' });
      await pitstop.resume('default');
      expect(idsOf(await pass())).toEqual(['again0']);
    });
  });
}

memory?.describe('setLimits', () => {
  const fleet = (options?, handle?, workers?) => fleetOn(memory, options, handle, workers);

  it.each([
    { before: 'a higher limit', options: { perTopic: { concurrency: 6 } } },
    { before: 'no limit', options: {} },
  ])('lets running jobs finish when it lowers a topic from $before', async ({ options }) => {
    const calls = gates();
    const own = { concurrency: 3, ...options };
    const { pitstop, store, pass } = await fleet(own, calls.handle, 2);
    await store(ids(12));
    await pass('5s');
    expect(calls.running()).toHaveLength(6);
    await pitstop.setLimits(TOPIC, { concurrency: 2 });
    for (const expected of [5, 4, 3, 2, 2, 2]) {
      await pass('5s');
      expect(calls.running().filter((id) => calls.context(id).signal.aborted)).toEqual([]);
      calls.end(calls.running()[0]);
      await pass('5s');
      expect(calls.running()).toHaveLength(expected);
    }
  });

  it('raises and lowers the concurrency of one key', async () => {
    const calls = gates();
    const { pitstop, store, pass } = await fleet({}, calls.handle, 2);
    await store(ids(2, 'a'), { key: 'a' });
    await store(ids(2, 'b'), { key: 'b' });
    await pass();
    await pitstop.setLimits(KEY, { concurrency: 3 });
    await pass('1s');
    await store(['a2', 'a3', 'a4'], { key: 'a' });
    await pass('1s');
    expect(calls.running().sort()).toEqual(['a0', 'a1', 'a2', 'b0']);

    await pitstop.setLimits(KEY, null);
    for (const [ended, left] of Object.entries({ a0: ['a1', 'a2'], a1: ['a2'], a2: ['a3'] })) {
      calls.end(ended);
      await pass('3s');
      expect(calls.running().sort()).toEqual([...left, 'b0']);
    }
  });

  it('wins only with the fields that it gives, and survives a deploy', async () => {
    const calls = gates();
    const { pitstop, store, pass, join } = await bootFleet(memory, () => []);
    await pitstop.setLimits(TOPIC, { concurrency: 5 });
    const perTopic = { concurrency: 1, rate: { max: 3, per: '1m' } };
    await join([handler('default', calls.handle, { perTopic })]);
    await store(ids(9));
    await pass('5s');
    expect(calls.running()).toHaveLength(3);
    await pass('2m');
    expect(calls.running()).toHaveLength(5);
  });

  it('ends a long wait for the rate of a topic even if its own wake-up is lost', async () => {
    const { pitstop, store, pass, apps } = await fleet({ perTopic: HOURLY });
    await store(ids(3));
    await pass('1m');
    apps[1].runtime.overrides.onChange.clear();
    await pitstop.setLimits(TOPIC, { rate: { max: 2, per: '1h' } });
    expect(await pass('3s')).toHaveLength(1);
  });

  it('applies in a process that first meets the topic just after a hold', async () => {
    const holds = () => Promise.reject(new SnoozeError('10s', { holds: 'topic' }));
    const { pitstop, store, pass, apps, join, tester } = await fleet({}, holds);
    await store(['a']);
    await pass();
    await apps[1].close();
    await pitstop.setLimits(TOPIC, HOURLY);
    await store(ids(3));
    tester.skip('1m');
    await join([handler('default', () => {})]);
    expect(await pass('1m')).toHaveLength(1);
  });

  it('keeps a high rate exactly, with no wait between its periods', async () => {
    const { pitstop, store, tester } = await fleet({}, undefined, 2);
    await pitstop.setLimits(TOPIC, { rate: { max: 200, per: '1s' } });
    await store(ids(800));
    const starts = offsets(await tester.advance('4s'));
    expect(starts).toHaveLength(800);
    expect(busiest(starts, 1_000)).toBe(200);
  });

  it('starts nothing, and does not spin, while an override cannot be read', async () => {
    const { pitstop, store, pass, storage } = await fleet();
    await pitstop.setLimits(TOPIC, HOURLY);
    storage.getMany = () => Promise.reject(new Error('No answer'));
    const claims = recordCalls(storage, ['claim']);
    await store(ids(3));
    expect(await pass('2s')).toEqual([]);
    expect(claims.length).toBeLessThan(10);
    delete storage.getMany;
    expect(await pass('2s')).toHaveLength(1);
  });

  it("claims a quick handler's next messages ahead, and gives them back if it turns slow", async () => {
    const calls = gates();
    const { pitstop, store, pass } = await fleet({}, calls.handle);
    await pitstop.setLimits(TOPIC, { concurrency: 2 });
    await store(ids(12));
    const running = async () => (await pitstop.stats()).topics[0].running;
    await pass(10);
    for (let ended = 0; ended < 3; ended++) {
      calls.end(calls.running()[0]);
      await pass(10);
    }
    expect(calls.running()).toHaveLength(2);
    expect(await running()).toBeGreaterThan(2);
    await pass('1s');
    expect(await running()).toBe(2);
  });

  it('costs a topic with no override no request', async () => {
    const { pitstop, store, pass, storage } = await fleet();
    await pitstop.setLimits({ topic: 'other' }, HOURLY);
    await pitstop.setLimits(KEY, HOURLY);
    const reads = recordCalls(storage, ['get', 'getMany']);
    await store(ids(3));
    expect(await pass()).toHaveLength(3);
    expect(reads).toEqual([]);
  });

  it('works on a backend that lacks the optional methods', async () => {
    const { pitstop, store, pass, storage } = await fleet();
    Object.assign(storage, {
      getMany: undefined,
      swapMany: undefined,
      topicsWithFormat: undefined,
    });
    await pitstop.setLimits(KEY, HOURLY);
    await store(ids(2), { key: 'a' });
    expect(await pass()).toHaveLength(1);
    await pitstop.setLimits(KEY, null);
    await pitstop.pause('default');
    await pitstop.purge({ key: 'a' });
    expect(await ownKinds(storage)).toEqual([]);
  });

  it.each<[unknown, unknown, string]>([
    ['default', HOURLY, 'Write { topic: "default" }'],
    [undefined, HOURLY, 'must be an object with any of topic, key'],
    [{ key: 'a' }, HOURLY, 'undefined cannot be a `topic`'],
    [{ topic: '*' }, HOURLY, 'it stands for every topic'],
    [{ ...TOPIC, key: undefined }, HOURLY, 'undefined cannot be a `key`'],
    [{ ...TOPIC, keys: 'a' }, HOURLY, 'Did you mean `key`?'],
    [TOPIC, undefined, 'pass null'],
    [TOPIC, {}, 'pass null'],
    [TOPIC, { max: 1, per: '1s' }, 'inside `rate`'],
    [TOPIC, { rate: { max: 0, per: '1s' } }, '`rate.max` must be a whole number of 1 or more'],
    [TOPIC, { rate: { max: 1, per: 5 } }, '`rate.per` must be at least 1000 ms'],
    [TOPIC, { concurrency: 1.5 }, '`concurrency` must be a whole number of 1 or more'],
    [KEY, { concurrency: 101 }, '`concurrency` must be a whole number from 1 to 100'],
    [KEY, { ifDead: 'hold' }, 'Unknown limit "ifDead"'],
  ])('refuses %j with %j, and changes nothing', async (target, limits, message) => {
    const { pitstop, storage } = await bootFleet(memory, () => []);
    await expect(pitstop.setLimits(target, limits)).rejects.toThrow(message);
    expect(await ownKinds(storage)).toEqual([]);
  });
});
