import { bootFleet } from '../features/support.js';
import { at, bootFake, DAY, handler, HOUR, MINUTE, offsets } from '../support/app.js';
import { backends } from '../support/backends.js';

const hourly = { id: 'bill', every: '1h', start: at(-150 * MINUTE) };
const minutesOf = (happened) => offsets(happened, 'dueAt').map((ms) => ms / MINUTE);
const LEFT_OUT = expect.stringMatching(/^warn: .*left out.*backfill/);

for (const backend of backends) {
  backend.describe(`backfill on ${backend.name}`, () => {
    const bootApp = () => bootFleet(backend, () => [handler('default', () => undefined)]);

    it.each([
      [{ missed: 'all' }, [-150, -90, -30, 30]],
      [{ missed: 'all', limit: 2 }, [-150, -90]],
      [{ missed: 'all', end: at(-HOUR) }, [-150, -90]],
      [{ missed: 'all', id: undefined }, [-150, -90, -30, 30]],
      [{ missed: 'all', every: undefined, cron: '0 * * * *' }, [-120, -60, 0]],
      [{ missed: 'all', every: undefined, rrule: 'FREQ=HOURLY;COUNT=2' }, [-150, -90]],
      [{}, [-150, 30]],
      [{ missed: 'skip' }, [30]],
    ])('owes the past as `preview` says: %j', async (own, expected) => {
      const { pitstop, tester, logs } = await bootApp();
      const options = { ...hourly, backfill: true, ...own };
      const previewed = pitstop.preview(options, expected.length);
      await pitstop.store({}, options);
      const happened = await tester.advance('45m');
      expect(minutesOf(happened)).toEqual(expected);
      expect(happened.map(({ dueAt }) => dueAt)).toEqual(previewed);
      expect(logs).toEqual([]);
    });

    it('replays nothing, and warns of nothing, when the schedule is stored again or edited', async () => {
      const { pitstop, tester, logs } = await bootApp();
      await pitstop.store({}, { ...hourly, missed: 'all', backfill: true });
      expect(await tester.advance(0)).toHaveLength(3);
      for (const backfill of [true, undefined]) {
        await pitstop.store({}, { ...hourly, missed: 'all', backfill });
        await pitstop.store({}, { ...hourly, missed: 'all', backfill, end: at(DAY) });
      }
      expect(minutesOf(await tester.advance('45m'))).toEqual([30]);
      await pitstop.store({}, { ...hourly, missed: 'all', end: at(0) });
      expect([await pitstop.get('bill'), logs]).toEqual([null, []]);
    });

    it('owes the first bill when a late handler replaces its own one-off', async () => {
      const bills = [];
      const handle = ({ isTrial }, { id, dueAt }) => {
        if (!isTrial) return bills.push(dueAt);
        const monthly = { every: '1 month', start: dueAt, missed: 'all', backfill: true };
        return pitstop.store({}, { id, ...monthly });
      };
      const { pitstop, tester } = await bootFleet(backend, () => [handler('default', handle)]);
      await pitstop.store({ isTrial: true }, { id: 'customer', at: at(-2 * MINUTE) });
      await tester.advance('1h');
      expect(bills).toEqual([at(-2 * MINUTE)]);
    });

    it.each([[{}], [{ end: at(-HOUR) }]])('warns once without it: %j', async (own) => {
      const { pitstop, tester, logs } = await bootApp();
      await pitstop.store({}, { ...hourly, id: 'meant', missed: 'all', backfill: false, ...own });
      await pitstop.store({}, { ...hourly, id: 'now', missed: 'all', start: at(0), end: null });
      await pitstop.store({}, { ...hourly, id: 'once', ...own });
      expect(logs).toEqual([]);
      for (const id of ['a', 'b'])
        await pitstop.store({}, { ...hourly, id, missed: 'all', ...own });
      expect(logs).toEqual([LEFT_OUT]);
      expect(minutesOf(await tester.advance(0))).toEqual([0]);
    });
  });
}

it.each([
  [{ in: '1h', backfill: true }, 'is for a recurring message'],
  [{ every: '1h', backfill: true }, 'has no `start`'],
  [{ ...hourly, backfill: 'yes' }, 'is not a boolean'],
])('refuses %j', async (options, cause) => {
  const { pitstop } = await bootFake();
  await expect(pitstop.store({}, options)).rejects.toThrow(cause);
});

it('is refused for a declared schedule, which warns of what it leaves out', async () => {
  const declared = (own) => ({
    providers: [handler('bill', () => undefined, { every: '1h', start: at(-DAY), ...own })],
  });
  await expect(bootFake(declared({ backfill: true }))).rejects.toThrow('takes no `backfill`');
  expect((await bootFake(declared({ missed: 'all' }))).logs).toEqual([LEFT_OUT]);
});
