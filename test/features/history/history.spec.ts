import { SnoozeError, UnrecoverableError } from '../../../src/index.js';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import { readTrend } from '../../../src/features/history/trend.js';
import {
  all,
  at,
  batchHandler,
  bootFake,
  handler,
  HELD,
  HOUR,
  MINUTE,
  outcomes,
  T0,
  times,
} from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, gates, idsOf } from '../support.js';

const KEEP = { keepHistory: '7 days', worker: { name: 'one', release: 'v1' } };
const fail = () => Promise.reject(new Error('No luck'));

for (const backend of backends) {
  backend.describe(`on ${backend.name}`, () => {
    it('keeps a row for each attempt, newest first, with the message as it was stored', async () => {
      let calls = 0;
      const handle = (message) => {
        message.to.self = message;
        if (++calls === 1) throw new SnoozeError('1m');
        return calls === 2 ? fail() : { sent: new Date(T0), $n: 1n };
      };
      const { pitstop, tester } = await bootFleet(backend, () => [handler('mail', handle)], {
        options: KEEP,
      });
      await pitstop.store(
        { to: { $a: 1 } },
        { id: 'reminder:42', topic: 'mail', key: 7, in: '1h' },
      );
      const happened = await tester.advance('2h');
      const { items, cursor } = await pitstop.history({ id: 'reminder:42', limit: 2 });
      expect(items[0]).toEqual({
        ...{ id: 'reminder:42', topic: 'mail', key: '7', message: { to: { $a: 1 } } },
        ...{ dueAt: at(HOUR), startedAt: at(HOUR + MINUTE + 10_000), duration: 0, attempt: 2 },
        ...{ deliveryKey: happened[0].deliveryKey, worker: 'one', release: 'v1' },
        ...{ outcome: 'acked', error: null, result: { sent: new Date(T0), $n: 1n } },
      });
      expect(items[1]).toMatchObject({
        outcome: 'nacked',
        error: { message: 'No luck' },
        attempt: 1,
      });
      expect(await pitstop.history({ key: 7, cursor })).toMatchObject({
        items: [{ outcome: 'snoozed' }],
        cursor: null,
      });
      expect((await pitstop.store({}, { id: 'reminder:42', ifExists: 'keep' })).kept).toBe(false);
    });

    it('deletes old rows and old dead messages, according to the current settings', async () => {
      const providers = (own) => [handler('mail', fail, { retry: { attempts: 1 }, ...own })];
      const { apps, join, pitstop, store, tester } = await bootFleet(backend, () => providers({}), {
        options: KEEP,
      });
      await store(['old'], { topic: 'mail' });
      await tester.advance('3 days');
      await store(['new'], { topic: 'mail', key: 'k' });
      await tester.advance('1 day');
      const left = async (own = pitstop) => [
        idsOf((await own.history()).items),
        idsOf((await own.list()).items),
      ];
      expect(await left()).toEqual([
        ['new', 'old'],
        ['new', 'old'],
      ]);
      // This app has no handler for 'mail', so its settings do not apply to that topic.
      const other = await join([], { keepHistory: '1h', keepDead: '1h' });
      await tester.advance('1m');
      expect(await left()).toEqual([
        ['new', 'old'],
        ['new', 'old'],
      ]);
      const changed = await join(providers({ keepHistory: '2 days', keepDead: '4 days' }));
      await tester.advance('1m');
      expect(await left(changed.pitstop)).toEqual([['new'], ['new']]);
      // Once no process handles the topic, a row is kept for the `keepHistory` it was written
      // under.
      if (backend.name !== 'memory') return;
      for (const { close } of [changed, ...apps]) await close();
      await tester.advance('7 days');
      expect(await left(other.pitstop)).toEqual([[], ['new']]);
    });

    it('lists the workers, and names the holder of a running message', async () => {
      const { handle, end } = gates();
      const { pitstop, join, pass, store, tester } = await bootFleet(backend, () => [], {
        options: { autoStart: false },
      });
      const worker = await join([handler('mail', handle)], { ...KEEP, autoStart: true });
      await store(['a'], { topic: 'mail' });
      worker.runtime.engine.wake({});
      await pass('10s');
      expect(await pitstop.workers()).toEqual([
        {
          name: 'one',
          release: 'v1',
          startedAt: at(0),
          seenAt: expect.any(Date),
          topics: ['mail'],
          schedules: [],
          running: 1,
        },
      ]);
      expect(await pitstop.get('a')).toMatchObject({ state: 'running', worker: 'one' });
      expect((await pitstop.list()).items).toMatchObject([{ worker: 'one' }]);
      end('a');
      await tester.advance('1 year');
      expect(await pitstop.workers()).toMatchObject([{ running: 0 }]);
      tester.skip('1m');
      expect(await pitstop.workers()).toEqual([]);
      await tester.advance(0);
      expect(await pitstop.workers()).toHaveLength(1);
      await worker.pitstop.stop();
      expect(await pitstop.workers()).toEqual([]);
    });
  });
}

describe('history', () => {
  it('is off by default, and can be switched on or off for a topic', async () => {
    const providers = ['a', 'b', 'c'].map((topic, n) =>
      handler(topic, () => n, n === 0 ? { keepHistory: '1h' } : {}),
    );
    for (const [options, topics] of [
      [{}, ['a']],
      [{ ...KEEP, topics: { b: { keepHistory: 'off' } } }, ['a', 'c']],
    ] as any) {
      const { pitstop, tester } = await bootFake({ providers, options });
      for (const topic of 'abc') await pitstop.store({}, { topic });
      await tester.advance(0);
      expect((await pitstop.history()).items.map(({ topic }) => topic).sort()).toEqual(topics);
    }
  });

  it.each([
    ['too large', 'x'.repeat(20_000)],
    ['no payload', new Map()],
    [
      'a getter that throws',
      {
        get a() {
          throw new Error('No');
        },
      },
    ],
  ])('leaves out a result that is %s, and acks', async (_, result) => {
    const { pitstop, tester } = await bootFake({
      providers: [handler('default', () => result)],
      options: KEEP,
    });
    await pitstop.store({}, {});
    expect(outcomes(await tester.advance(0))).toEqual(['acked']);
    expect((await pitstop.history()).items).toMatchObject([
      { outcome: 'acked', result: undefined },
    ]);
  });

  it('has a row for each message of a batch, for a listener, and for a message that reached no handler', async () => {
    const providers = [
      batchHandler('default', (items) => items[1].nack(new UnrecoverableError('Bad'))),
    ];
    const { pitstop, tester } = await bootFake({
      providers,
      options: { topics: { default: { keepHistory: '1 day' } } },
    });
    await pitstop.storeMany(
      [{ id: 'a' }, { id: 'b' }, { id: 'c', at: at(-HOUR), expiresAfter: '1m' }].map((own) => ({
        message: {},
        ...own,
      })),
    );
    await pitstop.store({ id: 'd' }, { topic: 'pulled' });
    void (async () => {
      for await (const { ack } of pitstop.listen({ topics: ['pulled'], keepHistory: '1h' }))
        await ack();
    })();
    await tester.advance(0);
    const { items } = await pitstop.history();
    expect(Object.fromEntries(items.map(({ id, outcome }) => [id, outcome]))).toEqual({
      a: 'acked',
      b: 'dead',
      c: 'expired',
      d: 'acked',
    });
  });

  it('writes the row before the ack, and only one row even if the write is retried', async () => {
    const storage = new MemoryStorage();
    const add = storage.history.add.bind(storage.history);
    const stored = [];
    storage.history.add = async (rows) => {
      stored.push((await storage.get('a')) !== null);
      await add(rows);
      if (stored.length < 2) throw new Error('The answer was lost.');
    };
    const { pitstop, tester, events } = await bootFake({
      storage,
      providers: [handler('default', () => {})],
      options: KEEP,
    });
    const acked = new Promise((resolve) => events.on('acked', resolve));
    await pitstop.store({ id: 'a' }, {});
    await Promise.all([tester.advance(0), acked]);
    expect(stored).toEqual([true, true]);
    expect((await pitstop.history()).items).toHaveLength(1);
  });

  it('counts each interval of a trend exactly, and estimates its percentiles from a sample', async () => {
    const providers = [
      handler('default', ({ n }) => (n % 100 === 0 ? fail() : undefined), {
        retry: { attempts: 1 },
      }),
    ];
    const { pitstop, tester, runtime } = await bootFake({ providers, options: KEEP });
    await pitstop.storeMany(times(3_000, (n) => ({ message: { n }, at: at(-n) })));
    await tester.advance('90s');
    const [before, step, after] = await readTrend(runtime.callLimiter, {
      topic: 'default',
      step: MINUTE,
      steps: 3,
    });
    expect([before, after]).toMatchObject(
      times(2, () => ({ acked: 0, failed: 0, lateness: null })),
    );
    expect(step).toMatchObject({
      from: T0,
      acked: 2_970,
      failed: 30,
      duration: { p50: 0, p99: 0 },
    });
    // Each tolerance is more than seven standard deviations wide.
    expect(Math.abs(step.lateness.p50 - 1_500)).toBeLessThan(400);
    expect(step.lateness.p99).toBeGreaterThan(2_800);
  });

  it.each([
    [{ outcome: 'done' }, /`outcome` must be one of/],
    [{ id: { $ne: 1 } }, /cannot be an `id`/],
    [{ cursor: 'x' }, /`cursor` must come from the page before/],
    [{ state: 'dead' }, /state/],
  ])('refuses the filter %j', async (filter, error) => {
    await expect((await bootFake()).pitstop.history(filter)).rejects.toThrow(error);
  });

  it.each([
    [{ keepHistory: true }, /keepHistory/],
    [{ keepDead: 30 }, /`keepDead` must be at least 1000 ms/],
    [{ worker: { name: 7 } }, /`worker.name`/],
    [{ worker: 'web-1' }, /`worker` option/],
  ])('refuses the option %j', async (options, error) => {
    await expect(bootFake({ options })).rejects.toThrow(error);
  });
});

describe('a declared schedule that no live worker declares', () => {
  it('is kept, and causes one `undeclared` event', async () => {
    const declaring = () => [handler('report', () => {}, { cron: '0 9 * * *' })];
    const { apps, join, tester } = await bootFleet(backends[0], declaring);
    const { events, logs, pitstop } = await join([]);
    const undeclared = all(events, 'undeclared');
    await tester.advance('1 day', HELD);
    expect(undeclared).toEqual([]);
    await apps[0].close();
    await tester.advance('2m');
    await tester.advance('2m');
    expect(undeclared).toEqual([{ id: 'pitstop:schedule:report', topic: 'report' }]);
    expect(logs).toEqual([expect.stringContaining('is undeclared')]);
    expect(idsOf((await pitstop.list({ recurring: true })).items)).toEqual([
      'pitstop:schedule:report',
    ]);
  });
});
