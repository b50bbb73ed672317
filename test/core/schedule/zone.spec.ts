import fc from 'fast-check';
import { IANAZone } from 'luxon';
import { clockChange, offsetAt } from '../../../src/core/schedule/zone.js';
import { at, DAY, MINUTE, NEW_YORK } from './support.js';

it('offsetAt agrees with Luxon, also for the odd offsets of the past', () => {
  const zones = [NEW_YORK, 'Europe/London', 'Europe/Paris', 'Africa/Monrovia', 'Pacific/Chatham'];
  const times = fc.integer({ min: -40_000, max: 40_000 }).map((day) => day * (DAY + 1000));
  fc.assert(
    fc.property(fc.constantFrom(...zones), times, (zone, time) => {
      const expected = Math.round(IANAZone.create(zone).offset(time) * MINUTE);
      expect(offsetAt(time, zone)).toBe(expected);
    }),
    { seed: 1, numRuns: 300 },
  );
});

it.each([
  [NEW_YORK, '2027-03-14T07:00Z'],
  ['Africa/Monrovia', '1972-01-07T00:44:30Z'],
  ['America/St_Johns', '2006-04-02T03:31Z'],
])('clockChange finds the millisecond of a change in %s', (zone, time) => {
  expect(clockChange(at(time) - DAY / 3, at(time) + DAY / 2, zone)).toBe(at(time));
});
