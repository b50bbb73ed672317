import { jest } from '@jest/globals';
import { MemoryStorage } from '../../src/index.js';
import { aborted, at, bootFake, handler, HELD, holding, next, times } from '../support/app.js';

const backlog = (pitstop, count, topic = 'default') =>
  pitstop.storeMany(
    times(count, (n) => ({ message: { id: `${topic}:${n}`, n }, topic, at: at(n - count) })),
  );

async function counts(pitstop, topic = 'default') {
  return (await pitstop.stats()).topics.find((count) => count.topic === topic);
}

describe('claiming', () => {
  it('leases no more than the free slots for slow handlers, however many have ended', async () => {
    const held = holding();
    const { pitstop, tester } = await bootFake({
      options: { concurrency: 5 },
      providers: [handler('default', held.handle)],
    });
    await backlog(pitstop, 100);
    for (let round = 0; round < 5; round++) {
      await tester.advance('200ms', HELD);
      expect(await counts(pitstop)).toMatchObject({ running: 5, scheduled: 95 - round * 5 });
      for (const call of held.calls) call.finish();
    }
  });

  it("keeps to a topic's own concurrency, and leaves the other slots to others", async () => {
    const [a, b] = [holding(), holding()];
    const { pitstop, tester } = await bootFake({
      options: { concurrency: 5 },
      providers: [handler('a', a.handle, { concurrency: 2 }), handler('b', b.handle)],
    });
    await backlog(pitstop, 10, 'a');
    await backlog(pitstop, 10, 'b');
    await tester.advance('1s', HELD);
    expect([a.calls.length, b.calls.length]).toEqual([2, 3]);
    expect((await counts(pitstop, 'a')).running).toBe(2);
  });

  it('gives the next free slot to a topic that a slow backlog would hold up', async () => {
    const held = holding();
    const { pitstop, tester } = await bootFake({
      options: { concurrency: 3 },
      providers: [handler('*', held.handle)],
    });
    await backlog(pitstop, 100, 'bulk');
    await tester.advance('1s', HELD);
    await pitstop.store({}, { topic: 'urgent' });
    held.calls[0].finish();
    expect((await held.call(3)).context.topic).toBe('urgent');
  });

  it('does not let a backlog of quick handlers delay another topic', async () => {
    const order = [];
    const { pitstop, tester } = await bootFake({
      providers: [
        handler('*', ({ n }, { topic }) => {
          order.push(topic);
          if (n === 1000) void pitstop.store({}, { topic: 'urgent' });
        }),
      ],
    });
    await backlog(pitstop, 10_000, 'bulk');
    await tester.advance(0);
    expect(order).toHaveLength(10_001);
    expect(order.indexOf('urgent')).toBeLessThan(5000);
  });

  it('drains quick handlers in large batches, earliest first, with wake-ups off meanwhile', async () => {
    const storage = new MemoryStorage();
    const spies = ['claim', 'settle', 'nextDue', 'watch'].map((name: any) =>
      jest.spyOn(storage, name),
    );
    const { pitstop, tester } = await bootFake({
      storage,
      providers: [handler('default', () => {})],
    });
    await backlog(pitstop, 5000);
    const happened = await tester.advance(0);
    expect(happened.map(({ message }) => message.n)).toEqual(times(5000, (n) => n));
    expect(spies.flatMap((spy) => spy.mock.calls).length).toBeLessThan(100);

    const listening = spies[3].mock.calls.map(([, signal]: any) => !signal.aborted);
    expect(listening.length).toBeGreaterThan(1);
    expect(listening.filter(Boolean)).toEqual([true]);
  });

  it('is not starved by a constant stream of wake-ups', async () => {
    const storage = new MemoryStorage();
    const nextDue = storage.nextDue.bind(storage);
    let wake;
    let surveys = 0;
    storage.watch = (callback, signal) => ((wake = callback), aborted(signal));
    storage.nextDue = (topics) => (++surveys < 100 && wake({}), nextDue(topics));
    const seen = [];
    const { pitstop, tester } = await bootFake({
      storage,
      options: { autoStart: false },
      providers: [handler('default', () => seen.push(surveys))],
    });
    await backlog(pitstop, 1);
    await pitstop.start();
    await tester.advance(0);
    expect(seen[0]).toBeLessThan(5);
  });

  it('claims no more ahead than a slow database can lease in an eighth of a lease', async () => {
    const storage = new MemoryStorage();
    const { pitstop, tester } = await bootFake({
      storage,
      options: { concurrency: 4, lockTime: '8s' },
      providers: [handler('default', () => null)],
    });
    const sizes = [];
    const claim = storage.claim.bind(storage);
    storage.claim = async (request) => {
      const records = await claim(request);
      sizes.push(records.length);
      tester.skip(10 * records.length);
      return records;
    };
    await backlog(pitstop, 2000);
    expect(await tester.advance('1m')).toHaveLength(2000);
    // The database leases 100 records in a second, and the four slots come on top of those.
    expect(Math.max(...sizes)).toBe(104);
  });

  it('never claims a retry ahead', async () => {
    const storage = new MemoryStorage();
    const claim = jest.spyOn(storage, 'claim');
    const { pitstop, tester } = await bootFake({
      storage,
      options: { concurrency: 4, retry: { delay: '1s', maxDelay: '1s' } },
      providers: [
        handler('default', (_, { attempt }) => (attempt === 1 ? Promise.reject('once') : null)),
      ],
    });
    await backlog(pitstop, 200);
    expect(await tester.advance('1s')).toHaveLength(400);
    const claims: any[] = await Promise.all(claim.mock.results.map(({ value }) => value));
    const retries = claims.map((records) => records.filter(({ attempts }) => attempts > 1).length);
    expect(Math.max(...retries)).toBe(4);
  });
});

describe('when a quick topic turns slow', () => {
  async function turnSlow() {
    const held = holding();
    const app = await bootFake({
      options: { concurrency: 5, drainTime: '1m' },
      providers: [
        handler('default', (message) => (message.n < 500 ? null : held.handle(message, null))),
      ],
    });
    const acked = next(app.events, 'acked', 500);
    await backlog(app.pitstop, 5000);
    await acked;
    await app.tester.advance(0, HELD);
    expect((await counts(app.pitstop)).running).toBeGreaterThan(100);
    return { ...app, held };
  }

  async function expectOnlyRunningHeld(pitstop) {
    expect(await counts(pitstop)).toMatchObject({ running: 5, scheduled: 4495 });
    const { items } = await pitstop.list({ state: 'scheduled', limit: 1000 });
    expect(items.filter((item) => item.attempts > 0)).toEqual([]);
  }

  it('a message that has not started within a second is given back, and uses no attempt', async () => {
    const { pitstop, tester, held } = await turnSlow();
    await tester.advance('1s', HELD);
    await expectOnlyRunningHeld(pitstop);

    for (const call of held.calls) call.finish();
    await tester.advance('100ms', HELD);
    expect((await counts(pitstop)).running).toBe(5);
  });

  it.each([
    ['stopping', (pitstop) => void pitstop.stop()],
    ['pausing', (pitstop) => pitstop.pause('default')],
  ])('%s gives back the waiting messages at once', async (_, act) => {
    const { pitstop, tester } = await turnSlow();
    await act(pitstop);
    await tester.advance(0, HELD);
    await expectOnlyRunningHeld(pitstop);
  });

  it('a waiting message that this process removes or replaces is not delivered in its old version', async () => {
    const { pitstop, tester, held } = await turnSlow();
    expect(await pitstop.get('default:506')).toMatchObject({ state: 'running' });
    await pitstop.remove('default:505');
    await pitstop.store({ id: 'default:506', n: 0 }, { in: '1h' });
    held.calls[0].finish();
    expect((await held.call(5)).message.n).toBe(507);
    await tester.advance(0, HELD);
    expect(await pitstop.get('default:506')).toMatchObject({ state: 'scheduled', attempts: 0 });
  });
});
