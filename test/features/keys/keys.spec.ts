import { SnoozeError, UnrecoverableError } from '../../../src/index.js';
import { all, at, handler, HOUR, offsets, times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, gates, idsOf } from '../support.js';

const K = { key: 'k' };

for (const backend of backends) {
  backend.describe(`keys, on ${backend.name}`, () => {
    async function held(handlerOptions = {}, fleet = {}) {
      const calls = gates();
      const app = await bootFleet(
        backend,
        () => [handler('default', calls.handle, handlerOptions)],
        fleet,
      );
      const end = (id, error = undefined) => (calls.end(id, error), app.pass());
      const blockOf = async (id) => (await app.pitstop.get(id)).blockedBy;
      return { ...app, ...calls, end, blockOf };
    }
    const quick = (handle: any = () => {}, handlerOptions = {}, fleet = {}) =>
      bootFleet(backend, () => [handler('default', handle, handlerOptions)], fleet);

    it('run their messages one at a time and in order across processes, while other keys and messages without a key run too', async () => {
      const { store, pass, running, end, context, blockOf, pitstop } = await held(
        {},
        { replicas: 2 },
      );
      await store(['z', 'y', 'x'], K);
      await store([{ id: 'other', key: 7 }, 'plain']);
      await pass();
      expect(running().sort()).toEqual(['other', 'plain', 'z']);
      expect([context('z').key, context('other').key, 'key' in context('plain')]).toEqual([
        'k',
        '7',
        false,
      ]);
      expect(await blockOf('x')).toEqual({ reason: 'key', id: 'z' });
      expect((await pitstop.stats()).topics).toMatchObject([
        { scheduled: 2, overdue: 2, running: 3 },
      ]);
      expect(await end('z')).toMatchObject([{ id: 'z', outcome: 'acked' }]);
      expect(running().sort()).toEqual(['other', 'plain', 'y']);
    });

    it('leave no record behind once all their messages are acked', async () => {
      const { store, tester, storage, events } = await quick();
      const acked = all(events, 'acked');
      await store(times(300, (n) => ({ id: `m${n}`, key: n % 3 })));
      await tester.advance(0);
      expect(idsOf(acked.filter(({ key }) => key === '1'))).toEqual(
        times(100, (n) => `m${3 * n + 1}`),
      );
      expect(acked).toHaveLength(300);
      expect(await storage.nextDue()).toEqual(new Map());
    });

    it('order their messages by due time, or by the time of the store if that is later', async () => {
      const { pitstop, tester } = await quick(undefined, {}, { options: { autoStart: false } });
      const store = (id, when = {}) => pitstop.store({ id }, { ...K, ...when });
      await Promise.all([
        store('f', { in: '2m' }),
        store('e', { in: '2m' }),
        store('d', { in: '1m' }),
        store('c'),
      ]);
      await store('b', { at: at(-HOUR) });
      await store('far', { in: '1 day' });
      tester.skip('90s');
      await store('a', { at: at(0) });
      tester.skip('1h');
      await pitstop.start();
      expect(idsOf(await tester.advance(0))).toEqual(['c', 'b', 'd', 'a', 'f', 'e']);
      expect(idsOf(await tester.advance('1 day'))).toEqual(['far']);
    });

    it.each([
      ['retry', new Error('no')],
      ['snooze', new SnoozeError('10s')],
    ])('are blocked while their first message waits after a %s', async (_, error) => {
      const { store, pass, started, end, blockOf } = await held();
      await store(['a', 'b'], K);
      await pass();
      await end('a', error);
      await store(['c'], K);
      await pass('4s');
      expect([started, await blockOf('c')]).toEqual([['a'], { reason: 'key', id: 'a' }]);
      await pass('6s');
      await end('a');
      expect(started).toEqual(['a', 'a', 'b']);
    });

    it('are blocked for one minute after the process that runs their message crashes', async () => {
      const { store, pass, storage, join, pitstop, runtime, tester } = await held();
      await store(['a', 'b'], K);
      await pass();
      // Simulate a crash: the process writes nothing more.
      runtime.engine.halt();
      for (const delivery of runtime.engine.runner.leases.all())
        runtime.engine.runner.leases.lose(delivery, 'lost');
      await join([handler('default', () => {})]);
      const happened = (await tester.advance('2m', { waitForHandlers: false })).filter(
        ({ outcome }) => outcome === 'acked',
      );
      expect([idsOf(happened), offsets(happened)]).toEqual([
        ['a', 'b'],
        [60_000, 60_000],
      ]);
      expect([await pitstop.get('a'), await storage.nextDue()]).toEqual([null, new Map()]);
    });

    it('are freed by a dead message, which runs before the waiting messages if it is retried', async () => {
      const { store, pass, started, end, pitstop } = await held();
      await store(['a', 'b', 'c'], K);
      await pass();
      await end('a', new UnrecoverableError());
      expect(await pitstop.retryDead(K)).toBe(1);
      await pass();
      expect(started).toEqual(['a', 'b']);
      await end('b');
      await end('a');
      expect(started).toEqual(['a', 'b', 'a', 'c']);
    });

    it.each<[string, (pitstop) => unknown, string]>([
      ['retryDead', (pitstop) => pitstop.retryDead(), 'a'],
      ['runNow', (pitstop) => pitstop.runNow('a'), 'a'],
      ['remove', (pitstop) => pitstop.remove('a'), 'b'],
      ['removeMany', (pitstop) => pitstop.removeMany({ state: 'dead' }), 'b'],
      ['a replace', (pitstop) => pitstop.store({ id: 'a' }, { in: '1h' }), 'b'],
      ['reschedule', (pitstop) => pitstop.reschedule('a', at(100 * HOUR)), 'b'],
    ])("wait behind a dead message with ifDead: 'hold', until %s", async (_, free, next) => {
      const { store, pass, started, end, join, blockOf } = await held({
        perKey: { ifDead: 'hold' },
      });
      await store(['a', 'b'], K);
      await pass();
      await end('a', new UnrecoverableError());
      await pass('10m');
      expect([started, await blockOf('b')]).toEqual([['a'], { reason: 'key', id: 'a' }]);
      await free((await join([])).pitstop);
      await pass();
      expect(started).toEqual(['a', next]);
    });

    it.each<[string, (pitstop) => unknown]>([
      ['removed', (pitstop) => pitstop.remove('a')],
      ['replaced by one with no key', (pitstop) => pitstop.store({ id: 'a' }, { in: '1h' })],
      ['replaced by one with this key', (pitstop) => pitstop.store({ id: 'a' }, K)],
    ])('stay blocked until the run ends if their running message is %s', async (_, change) => {
      const { store, pass, started, end, pitstop } = await held({}, { replicas: 2 });
      await store(['a', 'b'], K);
      await pass();
      await change(pitstop);
      await pass('90s');
      expect(started).toEqual(['a']);
      await end('a');
      expect(started).toEqual(['a', 'b']);
    });

    it('can be added, changed and dropped by a replace, which moves the message to the end of the line', async () => {
      const { store, pass, running, end, started } = await held();
      await store(['a', 'b', 'c', 'moved', 'dropped'], K);
      await store([{ id: 'added', in: '1h' }]);
      await pass();
      await store([
        { id: 'b', ...K },
        { id: 'moved', key: 'other' },
        'dropped',
        { id: 'added', ...K },
      ]);
      await pass();
      expect(running().sort()).toEqual(['a', 'dropped', 'moved']);
      for (const id of ['a', 'c', 'b']) await end(id);
      expect(started.slice(3)).toEqual(['c', 'b', 'added']);
    });

    it('share the slots, so that a long line does not delay another key', async () => {
      const length = backend.name === 'memory' ? 1_050 : 150;
      const { store, tester, pitstop } = await quick(
        undefined,
        {},
        { options: { autoStart: false, concurrency: 1 } },
      );
      await store(
        times(length, (n) => `long-${n}`),
        K,
      );
      tester.skip('1s');
      await store([{ id: 'short', key: 'other' }]);
      await pitstop.start();
      // A busy MongoDB can make a record seem locked, and its turn then pauses for a moment.
      const order = idsOf(await tester.advance('30s'));
      expect(order.indexOf('short')).toBeLessThan(5);
      expect(order.filter((id) => id !== 'short')).toEqual(times(length, (n) => `long-${n}`));
    });

    it('give back the messages that were leased ahead when a quick handler becomes slow', async () => {
      const calls = gates();
      const { store, pass, pitstop } = await quick(
        (message, context) => context.id === 'm40' && calls.handle(message, context),
      );
      await store(
        times(60, (n) => `m${n}`),
        K,
      );
      await pass();
      expect((await pitstop.stats()).topics[0].running).toBeGreaterThan(1);
      await pass('2s');
      expect(await pitstop.get('m41')).toMatchObject({ state: 'scheduled', attempts: 0 });
      calls.end('m40');
      expect(idsOf(await pass())).toEqual(times(20, (n) => `m${40 + n}`));
    });

    it('start up to perKey.concurrency messages in order, and are then not blocked by a retry', async () => {
      const { store, pass, running, end, started } = await held({ perKey: { concurrency: 3 } });
      await store(['a'], K);
      await pass();
      await store(['b', 'c', 'd', 'e', 'f'], K);
      await pass();
      expect(running()).toEqual(['a', 'b', 'c']);
      await end('b', new Error('no'));
      expect(running()).toEqual(['a', 'c', 'd']);
      await pass('10s');
      for (const id of ['a', 'c', 'd']) await end(id);
      expect(started).toEqual(['a', 'b', 'c', 'd', 'b', 'e', 'f']);
    });

    it('can be paused one at a time', async () => {
      const { store, pass, started, end, pitstop, blockOf, join } = await held();
      const line = { topic: 'default', ...K };
      await store(['a', 'b'], K);
      await pass();
      await Promise.all([pitstop.pause(line), pitstop.pause(line)]);
      await end('a');
      await store([
        { id: 'b', ...K },
        { id: 'other', key: 'other' },
      ]);
      await pass('10m');
      expect([started, await blockOf('b')]).toEqual([['a', 'other'], { reason: 'pause' }]);
      await (await join([])).pitstop.resume(line);
      await pass();
      expect(started).toEqual(['a', 'other', 'b']);
    });

    it('wait for a pause of their topic', async () => {
      const { store, pass, started, pitstop, blockOf } = await held();
      await pitstop.pause('default');
      await store([{ id: 'a', ...K }, 'plain']);
      await pass('1m');
      expect([started, await blockOf('a'), await blockOf('plain')]).toEqual([
        [],
        { reason: 'pause' },
        { reason: 'pause' },
      ]);
      await pitstop.resume('default');
      await pass();
      expect(started.sort()).toEqual(['a', 'plain']);
    });

    it('filter list and removeMany, across topics', async () => {
      const { store, pitstop } = await quick(undefined, {}, { options: { autoStart: false } });
      await store([
        { id: 'a', ...K },
        { id: 'b', topic: 'other', in: '1h', ...K },
        { id: 'c', key: 'c' },
        'd',
      ]);
      const first = await pitstop.list({ ...K, limit: 1 });
      expect(first.items).toMatchObject([{ id: 'a', key: 'k', priority: 'normal' }]);
      expect(idsOf((await pitstop.list({ ...K, cursor: first.cursor })).items)).toEqual(['b']);
      expect((await pitstop.list({ ...K, priority: 'high' })).items).toEqual([]);
      expect(await pitstop.removeMany(K)).toBe(2);
      expect((await pitstop.list()).items).toMatchObject([{ key: 'c' }, { key: null }]);
    });

    it('have their whole line delivered by one runDue', async () => {
      const { store, pitstop, tester } = await quick(
        undefined,
        {},
        { options: { autoStart: false } },
      );
      await store(['c', 'b', 'a'], K);
      await pitstop.runDue();
      expect((await pitstop.stats()).topics).toEqual([]);
      expect(idsOf(await tester.advance(0))).toEqual(['c', 'b', 'a']);
    });
  });
}
