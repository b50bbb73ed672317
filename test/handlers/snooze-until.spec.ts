import { DateTime } from 'luxon';
import { SnoozeError } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { at, bootFake, handler, HOUR, offsets, outcomes } from '../support/app.js';

/** Returns work that snoozes the first time that it is called. */
function snoozingOnce(...args: ConstructorParameters<typeof SnoozeError>) {
  let calls = 0;
  return () => {
    if (++calls === 1) throw new SnoozeError(...args);
  };
}

it.each([
  at(2 * HOUR),
  at(2 * HOUR).getTime(),
  DateTime.fromJSDate(at(2 * HOUR)),
  '2027-01-01T03:00+01:00',
  'Fri, 01 Jan 2027 02:00:00 GMT',
  'Friday, 01-Jan-27 02:00:00 GMT',
  'Fri Jan  1 02:00:00 2027',
  '7200',
])('snoozes until %s, by the clock of the database', async (until) => {
  const providers = [handler('default', snoozingOnce({ until }))];
  const { pitstop, tester } = await bootFake({ providers });
  await pitstop.store({}, {});
  const happened = await tester.advance('1 day');
  expect(outcomes(happened)).toEqual(['snoozed', 'acked']);
  expect(offsets(happened)).toEqual([0, 2 * HOUR]);
  expect(happened[1].attempt).toBe(1);
});

it.each([at(-HOUR), at(0), '0'])('waits a second for %s, which is not ahead', async (until) => {
  const providers = [handler('default', snoozingOnce({ until }))];
  const { pitstop, tester } = await bootFake({ providers });
  await pitstop.store({}, {});
  expect(offsets(await tester.advance('1m'))).toEqual([0, 1_000]);
});

it.each([[[{ until: at(HOUR) }, { holds: 'topic' }]], [[{ until: at(HOUR), holds: 'topic' }]]])(
  'holds the topic until the instant: %j',
  async (args: any) => {
    const providers = [handler('default', snoozingOnce(args[0], args[1]))];
    const { pitstop, tester } = await bootFake({ providers });
    await pitstop.store({}, {});
    await pitstop.store({}, { in: '1m' });
    expect(offsets(await tester.advance('1 day'))).toEqual([0, HOUR, HOUR]);
  },
);

it('postpones the next try of a step', async () => {
  const work = snoozingOnce({ until: at(HOUR) });
  const flow = stepsHandler(({ step }) => step('call', work, { retry: { attempts: 1 } }));
  const { pitstop, tester } = await bootFake({ providers: [flow] });
  await pitstop.store({}, { topic: 'flow' });
  expect((await tester.advance('1 day')).at(-1)).toMatchObject({ outcome: 'acked', at: at(HOUR) });
});

it.each([
  [{ until: '1800000000' }, '`until`'],
  [{ until: undefined }, '`until` is undefined'],
  [{ until: 'soon' }, 'not an ISO 8601 date'],
  [{ until: at(0), minutes: 5 }, 'Unknown SnoozeError option'],
])('refuses %j', (length: any, cause) => {
  expect(() => new SnoozeError(length)).toThrow(cause);
});
