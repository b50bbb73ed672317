import { SnoozeError, UnrecoverableError } from '../../../src/index.js';
import {
  all,
  at,
  DAY,
  handler,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  T0,
  times,
} from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, gates, idsOf } from '../support.js';

// The clock starts on a Friday, at 00:00 in UTC and 01:00 in Paris.
const DAYTIME = {
  window: { from: '09:00', to: '20:00', days: 'mon-fri' },
  timeZone: 'Europe/Paris',
};
const [FRIDAY, MONDAY] = [8 * HOUR, 3 * DAY + 8 * HOUR];
const fail = () => Promise.reject(new Error('no'));

for (const backend of backends) {
  const start = (handle: any = () => {}, options = {}, fleet = {}) =>
    bootFleet(backend, () => [handler('default', handle, options)], fleet);

  backend.describe(`an rrule, on ${backend.name}`, () => {
    it('is delivered, limited, previewed and edited as any schedule is', async () => {
      const { pitstop, pass } = await start();
      const options = { id: 'a', rrule: 'FREQ=DAILY;BYHOUR=9,18', start: at(0), limit: 3 };
      await pitstop.store({}, options);
      expect(pitstop.upcoming(await pitstop.get('a'), 9)).toEqual(pitstop.preview(options, 9));
      expect(offsets(await pass('10h'))).toEqual([9 * HOUR]);
      await pitstop.store({}, options);
      expect((await pitstop.get('a')).schedule).toMatchObject({
        remaining: 2,
        cron: null,
        rrule: expect.stringContaining('BYHOUR=9,18'),
      });
      await pitstop.store({}, { ...options, rrule: 'FREQ=DAILY;BYHOUR=9,20', limit: 2 });
      expect(offsets(await pass('3 days'))).toEqual([20 * HOUR, 33 * HOUR]);
    });
  });

  backend.describe(`jitter, on ${backend.name}`, () => {
    it('puts each occurrence off by the same amount, which counts neither as lateness nor as a missed occurrence', async () => {
      const { pitstop, pass, events } = await start();
      const started = all(events, 'started');
      await pitstop.store(
        {},
        { id: 'abc', every: '5m', jitter: '10m', missed: 'skip', expiresAfter: '1m' },
      );
      const delay = (await pitstop.get('abc')).nextAttemptAt - T0 - 5 * MINUTE;
      const planned = [5, 10, 15].map((n) => n * MINUTE);
      const happened = await pass('25m');
      expect([delay, offsets(happened, 'dueAt')]).toEqual([437_036, planned]);
      expect(offsets(happened)).toEqual(planned.map((time) => time + delay));
      expect(started.map(({ lateness }) => lateness)).toEqual([0, 0, 0]);
    });

    it('does not make an edit of the schedule lose the occurrence that it is delaying', async () => {
      const { store, pass } = await start();
      const options = { every: '1h', jitter: '10m', missed: 'skip' };
      await store(['abc'], options);
      await pass('65m');
      await store(['abc'], { ...options, limit: 9 });
      expect(offsets(await pass('5m'))).toEqual([HOUR + 437_036]);
    });

    it('applies after reschedule and after a replace of a running message, but not to runNow', async () => {
      const { handle, end, started } = gates();
      const { store, pitstop, pass } = await start(handle);
      await store(['abc'], { in: '1h', jitter: '10m' });
      await pitstop.reschedule('abc', at(0));
      expect((await pitstop.get('abc')).nextAttemptAt).toEqual(at(437_036));
      await pitstop.runNow('abc');
      await pass();
      await store(['abc'], { jitter: '10m' });
      end('abc');
      await pass(437_035);
      expect(started).toHaveLength(1);
      await pass(1);
      expect(started).toHaveLength(2);
    });
  });

  backend.describe(`a window, on ${backend.name}`, () => {
    it('makes a message wait until it opens, and the message is not overdue and costs no claim meanwhile', async () => {
      const { store, pitstop, pass, storage } = await start();
      await store(['night', { id: 'day', in: '9h' }, { id: 'evening', in: '19h' }], DAYTIME);
      await pass(1);
      const claim = storage.claim.bind(storage);
      let claims = 0;
      storage.claim = (...args) => (claims++, claim(...args));
      await pass('7h');
      expect([claims, (await pitstop.stats()).topics]).toMatchObject([
        0,
        [{ scheduled: 3, overdue: 0 }],
      ]);
      expect(await pitstop.get('night')).toMatchObject({
        ...{ dueAt: at(0), nextAttemptAt: at(FRIDAY) },
        window: DAYTIME.window,
      });
      expect((await pitstop.forecast({ step: '1h', steps: 2 })).map(({ count }) => count)).toEqual([
        1, 1,
      ]);
      expect(offsets(await pass('4 days'))).toEqual([FRIDAY, 9 * HOUR, MONDAY]);
    });

    it('still applies after an outage that ends at night, and the wait uses no attempt', async () => {
      const { store, pitstop, pass, tester } = await start();
      await store(['a'], DAYTIME);
      tester.skip('22h');
      expect(await pass()).toEqual([]);
      expect(await pitstop.get('a')).toMatchObject({ attempts: 0, nextAttemptAt: at(MONDAY) });
      expect(await pass('3 days')).toMatchObject([{ at: at(MONDAY), attempt: 1 }]);
    });

    it.each([
      ['retry', fail],
      ['snooze', () => Promise.reject(new SnoozeError('10s'))],
    ])('applies to a %s', async (_, first) => {
      const ends = [first];
      const { store, pass } = await start(() => ends.pop()?.());
      await store(['a'], { ...DAYTIME, in: 19 * HOUR - 1 });
      expect(offsets(await pass('4 days'))).toEqual([19 * HOUR - 1, MONDAY]);
    });

    it('is ignored by runNow, for that attempt alone', async () => {
      const { store, pitstop, pass } = await start(fail);
      await store(['a'], DAYTIME);
      await pitstop.runNow('a');
      expect(offsets(await pass('9h'))).toEqual([0, FRIDAY]);
    });

    it('makes a waiting message block its key, until that message is removed', async () => {
      const { store, pitstop, pass } = await start();
      await store([{ id: 'a', ...DAYTIME }, 'b'], { key: 'k' });
      expect(await pass('1h')).toEqual([]);
      await pitstop.remove('a');
      expect(idsOf(await pass())).toEqual(['b']);
    });
  });

  backend.describe(`expiresAfter, on ${backend.name}`, () => {
    it("drops stale messages without calling the handler, by the message's own setting or its topic's", async () => {
      const calls = [];
      const { store, pitstop, pass, tester } = await start((_, { id }) => calls.push(id), {
        expiresAfter: '1h',
      });
      await store(
        times(150, (n) => `stale${n}`),
        { in: '1m' },
      );
      await store([
        { id: 'own', expiresAfter: '2h', message: { n: 1 } },
        { id: 'just', in: '1h' },
      ]);
      await store([{ id: 'short', expiresAfter: '1m', in: '1h', message: { n: 2 } }]);
      await pitstop.stop();
      tester.skip('2h');
      await pitstop.start();
      const expired = (await pass()).filter(({ outcome }) => outcome === 'expired');
      expect([
        expired.length,
        expired.find(({ id }) => id === 'short'),
        calls.sort(),
      ]).toMatchObject([151, { id: 'short', message: { n: 2 } }, ['just', 'own']]);
      expect((await pitstop.stats()).topics).toEqual([]);
    });

    it('drops a message as soon as its retry would be too late', async () => {
      const { store, pass, events, pitstop } = await start(fail);
      const nacked = all(events, 'nacked');
      await store(['a'], { expiresAfter: '10m', retry: { delays: ['4m'], attempts: 9 } });
      const happened = await pass('8m');
      expect([offsets(happened), outcomes(happened)]).toEqual([
        [0, 4 * MINUTE, 8 * MINUTE],
        ['nacked', 'nacked', 'expired'],
      ]);
      expect([nacked[2].retryAt, await pitstop.get('a')]).toEqual([null, null]);
    });

    it('drops a message whose window opens too late, when it expires', async () => {
      const { store, pass } = await start();
      await store(['a'], { ...DAYTIME, expiresAfter: '1h' });
      expect(await pass('2h')).toMatchObject([{ outcome: 'expired', at: at(HOUR + 1) }]);
    });

    it.each([
      ['once', ['expired 1', 'acked 3', 'acked 4']],
      ['all', ['expired 1', 'expired 2', 'acked 3', 'acked 4']],
    ])('drops only the stale occurrences of a schedule with missed: %s', async (missed, wanted) => {
      const { store, pass, tester } = await start();
      await store(['a'], { every: '1h', missed, limit: 2, expiresAfter: '10m' });
      tester.skip('185m');
      const happened = await pass('5h');
      expect(happened.map(({ outcome, dueAt }) => `${outcome} ${(dueAt - T0) / HOUR}`)).toEqual(
        wanted,
      );
    });
  });

  backend.describe(`maxWait, on ${backend.name}`, () => {
    async function typing(options, minutes) {
      const { pitstop, pass } = await start();
      const happened = [];
      for (let n = 0; n < minutes; n++) {
        await pitstop.store({ n }, { id: 'a', ...options });
        happened.push(...(await pass('1m')));
      }
      return [...happened, ...(await pass('1h'))].map(({ at, message }) => [
        (at - T0) / MINUTE,
        message.n,
      ]);
    }

    it.each([{}, { key: 'k' }])(
      'caps a debounce, and begins anew after a start: %j',
      async (more) => {
        expect(await typing({ in: '2m', maxWait: '5m', ...more }, 12)).toEqual([
          [5, 4],
          [10, 9],
          [13, 11],
        ]);
      },
    );

    it('is a throttle if it equals `in`', async () => {
      expect(await typing({ in: '3m', maxWait: '3m' }, 4)).toEqual([
        [3, 2],
        [6, 3],
      ]);
    });

    it.each([
      ['runs', undefined],
      ['waits for a retry', new Error('no')],
      ['is snoozed', new SnoozeError('1h')],
      ['is dead', new UnrecoverableError('no')],
    ])('counts from the new store if that replaces a message that %s', async (_, error) => {
      const { handle, end } = gates();
      const { store, pass } = await start(handle);
      const again = () => store(['a'], { in: '2m', maxWait: '3m' });
      await again();
      await pass('2m');
      if (error) end('a', error);
      await pass();
      expect(await again()).toMatchObject([{ dueAt: at(4 * MINUTE) }]);
    });
  });

  backend.describe(`oncePer, on ${backend.name}`, () => {
    const ONCE = { oncePer: '1 day' };

    it.each([{}, { key: 'k' }, { priority: 'low' }])(
      'ignores later stores until its period ends, and then leaves no record: %j',
      async (more) => {
        const { store, pitstop, pass, storage } = await start();
        const again = async (n) =>
          (await store([{ id: 'a', message: { n } }], { ...ONCE, ...more, in: '1m' }))[0].kept;
        expect([await again(1), await again(2)]).toEqual([false, true]);
        expect(await pass(DAY - 1)).toMatchObject([{ message: { n: 1 } }]);
        expect([await again(3), await pitstop.get('a'), await pitstop.runNow('a')]).toEqual([
          true,
          null,
          false,
        ]);
        expect([(await pitstop.stats()).topics, (await pitstop.list()).items]).toEqual([[], []]);
        await pass(1);
        expect([await storage.get('a'), await again(4)]).toEqual([null, false]);
        expect(await pass('1h')).toMatchObject([{ message: { n: 4 } }]);
      },
    );

    it('ends on time even if nothing has deleted its mark, and is ended by remove', async () => {
      const { store, pitstop, pass, tester } = await start();
      const again = async () => (await store(['a'], ONCE))[0].kept;
      await again();
      await pass();
      await pitstop.stop();
      tester.skip('1 day');
      expect([await again(), await again()]).toEqual([false, true]);
      await pitstop.start();
      expect(await pass()).toHaveLength(1);
      await pitstop.remove('a');
      expect(await again()).toBe(false);
    });

    it('allows stores of the same id without oncePer, and still applies after them', async () => {
      const { store, pass } = await bootFleet(backend, () => [handler('*', () => {})]);
      for (const options of [
        ONCE,
        { ifExists: 'keep' },
        { topic: 'other' },
        { every: '1m', limit: 1 },
      ]) {
        await store(['a'], options);
        expect(await pass('2m')).toHaveLength(1);
        expect(await store(['a'], ONCE)).toMatchObject([{ kept: true }]);
      }
    });

    it('still applies after its message has died or expired', async () => {
      const { store, pass } = await start(() => Promise.reject(new UnrecoverableError('no')));
      const both = () => store(['dead', { id: 'stale', at: at(-HOUR), expiresAfter: '1m' }], ONCE);
      await both();
      expect(outcomes(await pass()).sort()).toEqual(['dead', 'expired']);
      expect(await both()).toMatchObject([{ kept: true }, { kept: true }]);
    });
  });

  backend.describe(`retry.delays, on ${backend.name}`, () => {
    it.each([
      [{ delays: ['30s', '5m'] }, undefined, [0, 30, 330]],
      [{ delays: ['30s', '5m'] }, { attempts: 4 }, [0, 30, 330, 630]],
      [{ delays: ['30s', '5m'] }, { delay: '1s', maxDelay: '1s' }, [0, 1, 2]],
      [{ attempts: 9 }, { delays: ['2h'] }, [0, 7_200]],
    ])("wait as listed, with the topic's %j and the message's %j", async (own, retry, seconds) => {
      const { store, pass } = await start(fail, { retry: own });
      await store(['a'], { retry });
      const happened = await pass('5h');
      expect([offsets(happened), happened.at(-1).outcome]).toEqual([
        seconds.map((n) => n * 1_000),
        'dead',
      ]);
    });
  });
}
