import { PitstopTester } from '../../src/testing/index.js';
import {
  at,
  boot,
  bootFake,
  DAY,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  SECOND,
  T0,
  times,
} from '../support/app.js';
import { backends } from '../support/backends.js';

for (const backend of backends) {
  backend.describe(`recurring messages on ${backend.name}`, () => {
    let client;
    beforeEach(async () => (client = await backend.create()));
    const start = (handle = (..._: any[]): any => {}, options = {}) =>
      bootFake({ storage: client(), options, providers: [handler('default', handle)] });

    it('run 24 times when hourly for a day, each time with a new deliveryKey, and are then deleted', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, at(HOUR), at(HOUR + DAY), '1h');
      const happened = await tester.advance('3 days');
      expect(offsets(happened)).toEqual(times(24, (n) => (n + 1) * HOUR));
      expect(new Set(happened.map((one) => one.deliveryKey)).size).toBe(24);
      expect(await pitstop.get('a')).toBeNull();
    });

    it('stop at their limit, and start anew when stored again', async () => {
      const { pitstop, tester } = await start();
      for (let round = 0; round < 2; round++) {
        await pitstop.store({ id: 'a' }, { every: '1m', limit: 3 });
        expect(await tester.advance('1h')).toHaveLength(3);
      }
    });

    it('that are daily at 23:55 run at 00:05 after a downtime from 22:30 to 00:05, and then at 23:55', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { cron: '55 23 * * *' });
      await tester.advance('22h30m');
      tester.skip('1h35m');
      expect(offsets(await tester.advance('1 day'))).toEqual([
        DAY + 5 * MINUTE,
        2 * DAY - 5 * MINUTE,
      ]);
    });

    it.each([
      ['once', [5]],
      ['all', times(60, (n) => (n + 1) * 5)],
      ['skip', [300]],
    ])(
      'that run every 5 s follow missed: %s after a downtime of 5 minutes',
      async (missed: any, seconds) => {
        const { pitstop, tester } = await start();
        await pitstop.store({ id: 'a' }, { every: '5s', missed });
        tester.skip('5m');
        expect(offsets(await tester.advance(0), 'dueAt')).toEqual(seconds.map((s) => s * SECOND));
        expect(offsets(await tester.advance('5s'), 'dueAt')).toEqual([305 * SECOND]);
      },
    );

    it('skip a year of missed occurrences, one a second, in one step', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { every: '1s', missed: 'skip' });
      tester.skip('1 year');
      expect(offsets(await tester.advance(0), 'dueAt')).toEqual([365 * 24 * HOUR]);
    });

    it('run once for the occurrences that fell due during a long run, and never overlap', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      await pitstop.store({ id: 'a' }, { every: '1s' });
      await tester.advance('4.5s', HELD);
      expect(held.calls).toHaveLength(1);
      held.calls[0].finish();
      (await held.call(1)).finish();
      await tester.advance(0);
      expect((await pitstop.get('a')).dueAt).toEqual(at(5 * SECOND));
    });

    it('run once for a downtime even when that run needs a retry', async () => {
      const { pitstop, tester } = await start((_, { attempt }) => {
        if (attempt === 1) throw new Error('once');
      });
      await pitstop.store({ id: 'a' }, { every: '1 day' });
      tester.skip('4 days 1 hour');
      expect(outcomes(await tester.advance('1h'))).toEqual(['nacked', 'acked']);
      expect((await pitstop.get('a')).dueAt).toEqual(at(5 * DAY));
    });

    it("under 'skip', still retry an occurrence that was attempted", async () => {
      const { pitstop, tester } = await start((_, { attempt }) => {
        if (attempt === 1) throw new Error('once');
      });
      await pitstop.store({ id: 'a' }, { every: '1h', missed: 'skip', retry: { delay: '10m' } });
      expect(outcomes(await tester.advance('90m'))).toEqual(['nacked', 'acked']);
    });

    it('keep a dead occurrence as a message that outlives them, and go on', async () => {
      let broken = true;
      const contexts = [];
      const { pitstop, tester } = await start((_, context) => {
        contexts.push(context);
        if (broken && context.dueAt.getTime() === T0 + HOUR) throw new Error('boom');
      });
      await pitstop.store({ id: 'a', n: 1 }, { every: '1h', retry: { attempts: 2 } });
      expect(outcomes(await tester.advance('2h'))).toEqual(['nacked', 'dead', 'acked']);
      await pitstop.remove('a');
      expect((await pitstop.list()).items).toMatchObject([
        {
          state: 'dead',
          scheduleId: 'a',
          dueAt: at(HOUR),
          attempts: 2,
          message: { id: 'a', n: 1 },
          lastError: { message: 'boom' },
        },
      ]);

      broken = false;
      expect(await pitstop.retryDead()).toBe(1);
      expect(outcomes(await tester.advance('1 day'))).toEqual(['acked']);
      expect(contexts.at(-1)).toMatchObject({ id: 'a', deliveryKey: contexts[0].deliveryKey });
    });

    it('keep their times when four replicas store them at boot, and when one restarts', async () => {
      const replicas = [await start(), await start(), await start(), await start()];
      const store = ({ pitstop }, v) => pitstop.store({ id: 'a', v }, { every: '30m' });
      await Promise.all(replicas.map((replica) => store(replica, 1)));
      const advance = async (duration) =>
        (await Promise.all(replicas.map(({ tester }) => tester.advance(duration)))).flat();

      expect(offsets(await advance('40m'))).toEqual([30 * MINUTE]);
      expect(await store(replicas[2], 2)).toEqual({ id: 'a', dueAt: at(HOUR), kept: false });
      expect(await advance('30m')).toMatchObject([{ dueAt: at(HOUR), message: { v: 2 } }]);
    });

    it('do not run an occurrence twice if they are stored unchanged while it runs', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      await pitstop.store({ id: 'a' }, { every: '1h' });
      await tester.advance('1h', HELD);
      await pitstop.store({ id: 'a' }, { every: '60 minutes' });
      expect(await pitstop.get('a')).toMatchObject({ state: 'running', attempts: 1 });
      held.calls[0].finish();
      expect(await tester.advance('59m')).toHaveLength(1);
      expect((await pitstop.get('a')).dueAt).toEqual(at(2 * HOUR));
    });

    it.each([false, true])('take a new pattern (removed first: %s)', async (removed) => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { cron: '* * * * *' });
      await tester.advance('1m');
      if (removed) await pitstop.remove('a');
      await pitstop.store({ id: 'a' }, { cron: '*/5 * * * *' });
      expect(offsets(await tester.advance('10m'))).toEqual([5 * MINUTE, 10 * MINUTE]);
    });

    it('keep what their own handler changes or removes', async () => {
      const { pitstop, tester } = await start(async ({ id, last }) => {
        await (last ? pitstop.remove(id) : pitstop.store({ id, last: true }, { every: '1 day' }));
      });
      await pitstop.store({ id: 'a' }, { every: '1h' });
      expect(offsets(await tester.advance('1 week'))).toEqual([HOUR, HOUR + DAY]);
      expect(await pitstop.get('a')).toBeNull();
    });

    it('replay nothing when monthly from a year ago', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store(
        { id: 'a' },
        { every: '1 month', start: '2026-01-15T09:00Z', missed: 'all' },
      );
      expect(offsets(await tester.advance('1 month'))).toEqual([14 * DAY + 9 * HOUR]);
    });

    it('that are stored with a past end remove the stored schedule, unless it has another topic', async () => {
      const { pitstop } = await start();
      const ended = { every: '1h', start: at(-DAY), end: at(-HOUR) };
      await pitstop.store({ id: 'a' }, { every: '1h' });
      await expect(pitstop.store({ id: 'a' }, { ...ended, topic: 'b' })).rejects.toThrow(
        /"default"/,
      );
      expect(await pitstop.store({ id: 'a' }, ended)).toEqual({
        id: 'a',
        dueAt: null,
        kept: false,
      });
      expect(await pitstop.get('a')).toBeNull();
    });

    it('finish their last occurrence if they are stored unchanged while it runs', async () => {
      const held = holding();
      const { pitstop, tester } = await start(held.handle);
      const store = () => pitstop.store({ id: 'a' }, { cron: '0 * * * *', end: at(90 * MINUTE) });
      await store();
      await tester.advance('1h1s', HELD);
      expect((await store()).dueAt).toEqual(at(HOUR));
      expect(held.calls[0].context.signal.aborted).toBe(false);
    });
  });
}

describe('a schedule declared in code', () => {
  const report = (options) => ({ providers: [handler('report', () => {}, options)] });
  const daily = { cron: '0 9 * * *', timeZone: 'Europe/Paris' };

  it('runs once for each occurrence across replicas', async () => {
    const tester = new PitstopTester({ now: T0 });
    for (let n = 0; n < 3; n++) await boot({ tester, ...report(daily) });
    expect(await tester.advance('2 days')).toMatchObject([
      { id: 'pitstop:schedule:report', at: at(8 * HOUR) },
      { id: 'pitstop:schedule:report', at: at(DAY + 8 * HOUR) },
    ]);
  });

  it('keeps its next due time over a redeploy, accepts a new pattern, and is ended by remove', async () => {
    const tester = new PitstopTester({ now: T0 });
    const deploy = async (options, duration) => {
      const { close } = await boot({ tester, ...report(options) });
      const happened = await tester.advance(duration);
      await close();
      return offsets(happened);
    };
    expect(await deploy({ every: '1h' }, '40m')).toEqual([]);
    expect(await deploy({ every: '1h' }, '40m')).toEqual([HOUR]);
    expect(await deploy({ cron: '30 * * * *' }, '1h')).toEqual([90 * MINUTE]);

    const { pitstop } = await boot({ tester, ...report({}) });
    expect(await pitstop.remove('pitstop:schedule:report')).toBe(true);
    expect(await tester.advance('1 day')).toEqual([]);
  });

  it.each([
    [report({ every: '1h', limit: 3 }), /Handler.handle: .* no `limit`/],
    [report({ cron: '0 0 31 4 *' }), /Handler.handle: .*never/],
    [report({ cron: undefined }), /Handler.handle: .*cron/],
    [report({ evry: '1h' }), /Did you mean `every`/],
    [{ providers: [handler('*', () => {}, daily)] }, /topic of its own/],
    [
      { providers: [...report(daily).providers, ...report({ every: '1h' }).providers] },
      /Another schedule/,
    ],
  ])('fails the boot when it is wrong (%#)', async (module, reason) => {
    await expect(bootFake(module)).rejects.toThrow(reason);
  });
});
