import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import { jest } from '@jest/globals';
import { StorageClock } from '../../src/core/clock.js';
import { boot, DAY, handler, holding, HOUR, next } from '../support/app.js';

const realNow = Date.now;
const setHostClock = (offset) =>
  jest.spyOn(Date, 'now').mockImplementation(() => realNow() + offset);
const database = { now: async () => realNow() };
afterEach(() => jest.restoreAllMocks());

function expectDatabaseTime(clock) {
  const time = clock.now();
  expect(time).toBeLessThanOrEqual(realNow() + 5);
  expect(time).toBeGreaterThan(realNow() - HOUR / 2);
}

it.each([HOUR, -HOUR])("tells the database's time on a host that is %d ms off", async (offset) => {
  setHostClock(offset);
  const clock = new StorageClock(database);
  await clock.sync();
  expectDatabaseTime(clock);
  expect(clock.sync()).toBeUndefined();
});

it.each([HOUR, -HOUR])(
  "keeps its time when the host's clock jumps by %d ms, and measures its offset again",
  async (jump) => {
    const clock = new StorageClock(database);
    await clock.sync();
    setHostClock(jump);
    expectDatabaseTime(clock);
    const syncing = clock.sync();
    expect(syncing).toBeDefined();
    await syncing;
    expectDatabaseTime(clock);
  },
);

it('soon measures again if its first measurement was imprecise, and then stops lagging', async () => {
  let time = realNow();
  let answerTakes = 40;
  jest.spyOn(Date, 'now').mockImplementation(() => time);
  jest.spyOn(performance, 'now').mockImplementation(() => time);
  const now = jest.fn(async () => {
    time += answerTakes;
    return time - answerTakes;
  });
  const clock = new StorageClock({ now });
  await clock.sync();
  expect(time - clock.now()).toBe(40);

  answerTakes = 1;
  time += 2_000;
  clock.sync();
  await setImmediate();
  expect(time - clock.now()).toBe(0);

  now.mockClear();
  time += 50_000;
  clock.sync();
  expect(now).not.toHaveBeenCalled();
});

it('sets no timer that would overflow and fire at once', async () => {
  const warned = jest.fn();
  process.on('warning', warned);
  const fired = jest.fn();
  const clock = new StorageClock(database);
  const long = clock.after(30 * DAY, fired);
  await new Promise<void>((resolve) => clock.after(2, resolve));
  long.cancel();
  process.off('warning', warned);
  expect(fired).not.toHaveBeenCalled();
  expect(warned).not.toHaveBeenCalled();
});

it('accepts 30 days for every duration on the real clock', async () => {
  const held = holding();
  const month = '30 days';
  const { pitstop, events } = await boot({
    options: {
      type: 'memory',
      lockTime: month,
      timeout: month,
      loopTime: month,
      retry: { delay: month },
    },
    providers: [
      handler('long', held.handle),
      handler('failing', () => Promise.reject('no')),
      handler('default', () => {}),
    ],
  });
  await pitstop.store({ id: 'far' }, { in: '10 years' });
  await pitstop.store({ id: 'failing' }, { topic: 'failing' });
  await pitstop.store({}, { topic: 'long' });
  const acked = next(events, 'acked');
  await pitstop.store({ id: 'near' }, { in: 20 });

  expect(await acked).toMatchObject([{ id: 'near' }]);
  expect((await held.call(0)).context.signal.aborted).toBe(false);
  expect(await pitstop.get('failing')).toMatchObject({ attempts: 1 });
  expect(await pitstop.get('far')).toMatchObject({ attempts: 0 });
});
