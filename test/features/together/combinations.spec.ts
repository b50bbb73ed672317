// The table of combinations in docs/time.md: each pair, and seeded scenarios with many at once.
import fc from 'fast-check';
import { SnoozeError } from '../../../src/index.js';
import { all, batchHandler, closeApps, handler, HOUR, MINUTE, T0 } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet } from '../support.js';

const WINDOW = { window: { from: '01:00', to: '02:00' }, timeZone: 'UTC' };
const OPTIONS = {
  rrule: { rrule: 'FREQ=HOURLY;COUNT=1', start: '2027-01-01T01:00Z' },
  jitter: { jitter: '10m' },
  window: WINDOW,
  expiresAfter: { expiresAfter: '2 days' },
  maxWait: { maxWait: '5m' },
  oncePer: { oncePer: '1 day' },
  delays: { retry: { delays: ['1m'] } },
  pause: {},
  key: { key: 'k' },
  priority: { priority: 'low' },
  limits: {},
  batch: {},
};
const REFUSED = ['rrule window', 'rrule maxWait', 'rrule oncePer', 'rrule key', 'key priority'];
const PAIRS = Object.keys(OPTIONS).flatMap((one, index, names) =>
  names.slice(index + 1).map((other) => [one, other]),
);

function start(backend, handle, { limits = false, batch = false, ...fleet }) {
  const options = limits ? { perTopic: { concurrency: 2, rate: { max: 2, per: '10m' } } } : {};
  const provider = batch
    ? batchHandler('default', (items) => items.forEach(({ context }) => handle(context)), {
        ...options,
        size: 3,
        wait: '5m',
      })
    : handler('default', (_, context) => handle(context), options);
  return bootFleet(backend, () => [provider], fleet);
}

it.each(PAIRS)('%s can be combined with %s, unless the table rules it out', async (...pair) => {
  const attempts = [];
  const handle = ({ attempt }) => {
    if (attempts.push(attempt) === 1) throw new Error('no');
  };
  const memory = backends.find(({ name }) => name === 'memory');
  const { pitstop, pass, storage } = await start(
    memory,
    handle,
    Object.fromEntries(pair.map((name) => [name, true])),
  );
  const stored = pitstop.store(
    {},
    Object.assign({ id: 'a' }, ...pair.map((name) => OPTIONS[name])),
  );
  if (REFUSED.includes(pair.join(' ')))
    return expect(stored).rejects.toThrow(/takes no|cannot go with/);
  await stored;
  if (pair.includes('pause')) {
    await pitstop.stop();
    await pitstop.pause({ id: 'a' });
    await pitstop.start();
    expect(await pass('3h')).toEqual([]);
    await pitstop.resume({ id: 'a' });
  }
  await pass('3 days');
  expect([attempts, await storage.get('a')]).toEqual([[1, 2], null]);
});

const maybe = (...values) => fc.constantFrom(undefined, ...values);
const minutes = (...values) => maybe(...values.map((n) => n * MINUTE));
const step = fc.record({
  id: fc.nat(5).map(String),
  act: fc.constantFrom('store', 'store', 'store', 'store', 'pause', 'resume', 'outage'),
  in: fc.constantFrom(0, 0, 20, 70).map((n) => n * MINUTE),
  jitter: minutes(10, 90),
  expiresAfter: minutes(15, 120, 2_000),
  maxWait: minutes(30),
  oncePer: minutes(45),
  window: maybe(WINDOW.window),
  order: maybe({ key: 'k' }, { key: 'l' }, { priority: 'high' }),
  ends: fc.array(fc.constantFrom('retry', 'snooze'), { maxLength: 2 }),
  then: fc.constantFrom(0, 1, 25, 55).map((n) => n * MINUTE),
});
const story = fc.record({
  steps: fc.array(step, { minLength: 8, maxLength: 25 }),
  limits: fc.boolean(),
  batch: fc.boolean(),
});

for (const backend of backends) {
  backend.describe(`in any combination, on ${backend.name}`, () => {
    it('nothing starts early, outside its window, after its expiry or while it is paused, and nothing is left', async () => {
      let starts = 0;
      const tell = async ({ steps, ...options }) => {
        const [live, paused, faults] = [new Map(), new Set(), []];
        const handle = ({ id, dueAt }) => {
          const [now, own] = [app.tester.now.getTime(), live.get(id)];
          const { jitter = 0, expiresAfter = Infinity, window } = own;
          const broken = {
            early: now < own.earliest || +dueAt !== own.dueAt,
            outside: window && new Date(now).getUTCHours() !== 1,
            stale: now > Math.max(own.dueAt + jitter, own.storedAt) + expiresAfter,
            paused: paused.has(id),
          };
          faults.push(...Object.keys(broken).filter((name) => broken[name]));
          starts++;
          const end = own.ends.shift();
          if (end) throw end === 'retry' ? new Error('no') : new SnoozeError('40m');
        };
        const app = await start(backend, handle, {
          ...options,
          replicas: 2,
          options: { retry: { delays: ['50m'], attempts: 99 } },
        });
        const over = app.apps.flatMap(({ events }) => [
          all(events, 'acked'),
          all(events, 'expired'),
        ]);
        const everywhere = (call) => Promise.all(app.apps.map(({ pitstop }) => pitstop[call]()));

        for (const { id, act, order, ends, then, ...own } of steps) {
          const now = app.tester.now.getTime();
          await everywhere('stop');
          if (act === 'outage') app.tester.skip(then + HOUR);
          else if (act === 'resume') paused.delete(await app.pitstop.resume({ id }).then(() => id));
          else if (act === 'pause' && (await app.pitstop.pause({ id }))) paused.add(id);
          if (act === 'store') {
            const { kept, dueAt } = await app.pitstop.store(
              {},
              { id, timeZone: 'UTC', ...own, ...order },
            );
            const earliest = own.maxWait ? Math.min(+dueAt, now + own.in) : now + own.in;
            if (!kept)
              live.set(id, { ...own, earliest, storedAt: now, dueAt: +dueAt, ends: [...ends] });
          }
          await everywhere('start');
          await app.pass(then);
        }
        for (const id of paused) paused.delete(await app.pitstop.resume({ id }).then(() => id));
        await app.pass(T0 + 24 * 20 * HOUR - app.tester.now.getTime());
        const left = await Promise.all([...live.keys()].map((id) => app.storage.get(id)));
        const ended = new Set(over.flat().map(({ id }) => id));
        expect([faults, left.filter(Boolean), ended]).toEqual([[], [], new Set(live.keys())]);
      };
      const numRuns = backend.name === 'memory' ? 30 : 1;
      await fc.assert(
        fc.asyncProperty(story, (given: any) => tell(given).finally(closeApps)),
        { seed: 17, numRuns, endOnFailure: true },
      );
      expect(starts).toBeGreaterThan(2 * numRuns);
    });
  });
}
