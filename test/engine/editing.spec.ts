import { SnoozeError } from '../../src/index.js';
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
} from '../support/app.js';
import { backends } from '../support/backends.js';

const quiet = [handler('default', () => undefined)];
const days = (happened) => happened.map(({ dueAt }) => dueAt.toISOString().slice(5, 10));

for (const { name, describe, create } of backends) {
  describe(`editing a schedule on ${name}`, () => {
    const start = async (providers = quiet) => {
      const client = await create();
      return { client, ...(await bootFake({ providers, storage: client() })) };
    };

    it('does not repeat the occurrence that was just delivered', async () => {
      const { pitstop, tester } = await start();
      const monthly = { every: '1 month', start: at(0) };
      await pitstop.store({ id: 'a' }, monthly);
      expect(days(await tester.advance('5s'))).toEqual(['01-01']);
      await pitstop.store({ id: 'a' }, { ...monthly, end: at(45 * DAY) });
      expect(days(await tester.advance('90d'))).toEqual(['02-01']);
    });

    it('runs at once for a new `start` of now, and keeps its times if no `start` is given', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { every: '1h' });
      await tester.advance('50m');
      expect((await pitstop.store({ id: 'a' }, { every: '1h', limit: 9 })).dueAt).toEqual(at(HOUR));
      await tester.advance(10 * MINUTE + 5 * SECOND);
      await pitstop.store({ id: 'a' }, at(HOUR + 4 * SECOND), null, '1h');
      expect(offsets(await tester.advance(0), 'dueAt')).toEqual([HOUR + 4 * SECOND]);
    });

    it('delivers the occurrences that were due before an `end` that has passed', async () => {
      const { pitstop, tester } = await start();
      const hourly = { cron: '@hourly', missed: 'all' };
      await pitstop.store({ id: 'a' }, hourly);
      await pitstop.pause('default');
      await tester.advance('4h');
      await pitstop.store({ id: 'a' }, { ...hourly, end: at(2.5 * HOUR) });
      await pitstop.resume('default');
      expect(offsets(await tester.advance('1h'), 'dueAt')).toEqual([HOUR, 2 * HOUR]);
      expect(await pitstop.get('a')).toBeNull();
    });

    it('moves one occurrence with `reschedule`, and none with `runNow`', async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { cron: '0 0 15 * *' });
      await pitstop.reschedule('a', at(13 * DAY));
      await pitstop.runNow('a');
      const expected = ['01-01', '01-14', '02-15'];
      const upcoming = pitstop.upcoming(await pitstop.get('a'), 3);
      expect(days(upcoming.map((dueAt) => ({ dueAt })))).toEqual(expected);
      expect(days(await tester.advance('50d'))).toEqual(expected);
    });

    it('keeps the later occurrences when `runNow` runs a snoozed one', async () => {
      let calls = 0;
      const snoozeOnce = () => calls++ === 0 && Promise.reject(new SnoozeError('1d'));
      const { pitstop, tester } = await start([handler('default', snoozeOnce)]);
      await pitstop.store({ id: 'a' }, { every: '1h', missed: 'all' });
      await tester.advance('150m');
      await pitstop.runNow('a');
      expect(offsets(await tester.advance(0), 'dueAt')).toEqual([HOUR, 2 * HOUR]);
    });

    it("delivers only the latest occurrence that fell due during a pause, with missed: 'skip'", async () => {
      const { pitstop, tester } = await start();
      await pitstop.store({ id: 'a' }, { cron: '*/5 * * * * *', missed: 'skip' });
      await pitstop.pause('default');
      await tester.advance(10 * MINUTE + SECOND);
      await pitstop.resume('default');
      expect(offsets(await tester.advance('5s'), 'dueAt')).toEqual([600 * SECOND, 605 * SECOND]);
    });

    describe('while an occurrence runs', () => {
      async function edited(where) {
        const held = holding();
        const app = await start([handler('default', held.handle)]);
        const { pitstop, tester, client } = app;
        await pitstop.store({ id: 'a' }, { cron: '0 * * * *', limit: 1 });
        await tester.advance('1h', HELD);
        const other = () =>
          bootFake({ storage: client(), now: T0 + HOUR, options: { autoStart: false } });
        const editor = where === 'here' ? app : await other();
        await editor.pitstop.store({ id: 'a' }, { cron: '0,30 * * * *' });
        return { ...app, held };
      }

      it.each(['here', 'elsewhere'])(
        'its ack advances a new version that was stored %s',
        async (where) => {
          const { pitstop, tester, held } = await edited(where);
          held.calls[0].finish();
          expect(outcomes(await tester.advance('1m', HELD))).toEqual(['acked']);
          expect(held.calls).toHaveLength(1);
          expect(await pitstop.get('a')).toMatchObject({
            state: 'scheduled',
            dueAt: at(1.5 * HOUR),
          });
        },
      );

      it.each(['here', 'elsewhere'])(
        'after its nack, a new version that was stored %s retries it',
        async (where) => {
          const { tester, held } = await edited(where);
          held.calls[0].fail(new Error('No luck'));
          await tester.advance('1m', HELD);
          expect(held.calls.map(({ context }) => context.dueAt)).toEqual([at(HOUR), at(HOUR)]);
        },
      );
    });

    it('runs, lists and counts a pattern that needs the extended format', async () => {
      const { pitstop, tester, runtime } = await start();
      await pitstop.store({ id: 'a' }, { cron: '0 0 L-1 * *' });
      await pitstop.store({ id: 'b' }, at(40 * DAY));
      expect((await runtime.requests.storage.get('a')).format).toBe(3);
      expect((await pitstop.list()).items.map(({ id }) => id)).toEqual(['a', 'b']);
      expect((await pitstop.stats()).topics).toMatchObject([{ scheduled: 2 }]);
      expect(days(await tester.advance('60d'))).toEqual(['01-30', '02-10', '02-27']);

      await pitstop.store({ id: 'a' }, { cron: '0 0 L * *' });
      expect((await runtime.requests.storage.get('a')).format).toBe(1);
    });
  });
}

describe('a declared schedule', () => {
  const deploy = (tester, options) =>
    boot({ tester, providers: [handler('report', () => undefined, options)] });

  it.each([
    ['0 9 * * 1-5', '0 9 * * 1-6'],
    ['0 9 * * 1-5', '0 9 L-1 * 1'],
    ['0 9 L-1 * 1', '0 9 * * 1-6'],
  ])('keeps the run that falls due during a deploy from %j to %j', async (before, after) => {
    const tester = new PitstopTester({ now: '2027-01-04T08:59:50Z' });
    await (await deploy(tester, { cron: before })).close();
    tester.skip('20s');
    const { pitstop } = await deploy(tester, { cron: after });
    expect(days(await tester.advance('1h'))).toEqual(['01-04']);
    expect((await pitstop.list()).items).toHaveLength(1);
  });

  it('delivers its last runs when the app boots after its end', async () => {
    const tester = new PitstopTester({ now: T0 });
    const options = { cron: '@daily', end: at(2.5 * DAY), missed: 'all' };
    await (await deploy(tester, options)).close();
    tester.skip('5d');
    await deploy(tester, options);
    expect(days(await tester.advance('5d'))).toEqual(['01-02', '01-03']);
  });

  it('does not begin again at a boot just after its last run', async () => {
    const tester = new PitstopTester({ now: T0 });
    const options = { every: '1h', start: at(0), end: at(1.5 * HOUR) };
    await deploy(tester, options);
    expect(await tester.advance(HOUR + 10 * SECOND)).toHaveLength(2);
    await deploy(tester, options);
    expect(await tester.advance('1h')).toEqual([]);
  });
});
