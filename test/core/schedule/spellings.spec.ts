import { Temporal } from '@js-temporal/polyfill';
import { DateTime } from 'luxon';
import { checkSchedule } from '../../../src/core/schedule/check.js';
import { parseCron } from '../../../src/core/schedule/cron-text.js';
import { toMillis } from '../../../src/core/schedule/duration.js';
import { parseInstant } from '../../../src/core/schedule/instant.js';
import { occurrenceAfter } from '../../../src/core/schedule/occurrences.js';
import { resolveTiming } from '../../../src/core/schedule/timing.js';
import { at, firstRuns, HOUR, iso, MINUTE, NEW_YORK, refusalOf, scheduleOf } from './support.js';

const NOW = '2027-01-01T00:00Z';

describe('cron patterns as people type them', () => {
  it.each([
    ['0 9 */1 * 1', '0 9 * * 1'],
    ['0 9 1 * */1', '0 9 1 * *'],
    ['0 0 9 */1 * mon', '0 0 9 * * MON'],
    ['@Weekdays', '0 0 * * 1-5'],
    ['@weekends', '0 0 * * 0,6'],
    ['@minutely', '* * * * *'],
    ['0 9 * * monday', '0 9 * * MON'],
    ['0 9 * sept,December Tues-thurs,fridays', '0 9 * SEP,DEC TUE-THU,FRI'],
    ['0 9 * * friday#2', '0 9 * * FRI#2'],
    ['0 22-2 * * *', '0 22-23,0-2 * * *'],
    ['0 12,23-0 * * *', '0 12,23,0 * * *'],
    ['0 21-4/3 * * *', '0 21,0,3 * * *'],
    ['50-5 55-0 * * * *', '50-59,0-5 55-59,0 * * * *'],
    ['0 9 28-3 nov-feb *', '0 9 28-31,1-3 11-12,1-2 *'],
    ['0 9 * * fri-mon', '0 9 * * 5-6,0-1'],
    ['0 9 * * 5-0', '0 9 * * 5-6,0'],
    ['0 9 * * 7-2', '0 9 * * 0-2'],
    ['0 9 l-0 * *', '0 9 L * *'],
    // A pattern that 0.1.0 could read keeps its text. Otherwise each boot would count as an edit.
    ['0 9 * * fri-sun', '0 9 * * FRI-SUN'],
    ['0 9 */1 * *', '0 9 */1 * *'],
    ['0 9 */2 * +1', '0 9 */2 * +1'],
    ['0 0 12 ? * MON', '0 0 12 ? * MON'],
    ['0 0 12 * * ?', '0 0 12 * * ?'],
  ])('stores %j as %j', (typed, stored) => expect(parseCron(typed)).toBe(stored));

  it.each([
    ['0 9 L-1 * *', '2027-01-30 2027-02-27 2027-03-30 2027-04-29'],
    ['0 9 L-1 2 *', '2027-02-27 2028-02-28 2029-02-27 2030-02-27'],
    ['0 9 L-28 2 *', '2028-02-01 2032-02-01 2036-02-01 2040-02-01'],
    ['0 9 15,L-2,L * *', '2027-01-15 2027-01-29 2027-01-31 2027-02-15'],
    ['0 9 L-1 2 sun', '2027-02-07 2027-02-14 2027-02-21 2027-02-27'],
    ['0 9 L-1 * +tue', '2027-03-30 2027-06-29 2028-05-30 2029-01-30'],
  ])('runs %j on %s', (cron, days) => {
    expect(firstRuns({ cron }, NOW, 4)).toEqual(days.split(' ').map((day) => `${day}T09:00Z`));
  });

  it.each([
    ['0 12 * * ? *', 'Leave out the year, as in "0 12 * * *"'],
    ['0 12 ? * MON *', 'Leave out the year, as in "0 12 * * MON"'],
    ['0 12 ? * 2 *', "AWS's Sunday is 1"],
    ['0 12 * * ? 2030', "looks like AWS's form"],
    ['0 9 */2 * 1', 'Write "0 9 */2 * +1" for both, or "0 9 1-31/2 * 1" for either'],
    ['0 9 1 * */2', '"0 9 1 * 0-6/2" for either'],
    ['0 9 L-30 2 *', 'can never fire'],
    ['0 9 L-31 * *', 'not a cron pattern'],
    ['0 25-2 * * *', 'not a cron pattern'],
    ['0 22-2/0 * * *', 'not a cron pattern'],
    ['0 9 * * mondey', 'not a cron pattern'],
  ])('refuses %j: %s', (cron, cause) => expect(refusalOf(() => parseCron(cron))).toContain(cause));

  it.each([
    ['0 12 * * ? *', '2027-01-01T00:12Z'],
    ['0 9 */1 * 1', '2027-01-01T09:00Z'],
  ])('lets %j keep the meaning that it was stored with', (cron, next) => {
    const schedule = { ...scheduleOf({ cron: '@daily' }, NOW), cron };
    checkSchedule(schedule);
    expect(iso(occurrenceAfter(schedule, at(NOW)))).toBe(next);
  });

  it('runs a wildcard minute in both passes of a repeated hour', () => {
    const runs = firstRuns({ cron: '*/5 0-6 * * *', timeZone: NEW_YORK }, '2027-11-07T03:59Z', 97);
    expect(runs.slice(0, 96).map(at)).toEqual(
      runs.slice(0, 96).map((_, index) => at('2027-11-07T04:00Z') + index * 5 * MINUTE),
    );
    expect(runs[96]).toBe('2027-11-08T05:00Z');
  });

  it('still runs once for a wildcard minute in an hour that is skipped', () => {
    expect(firstRuns({ cron: '*/20 2 * * *', timeZone: NEW_YORK }, '2027-03-14T00:00Z', 2)).toEqual(
      ['2027-03-14T07:00Z', '2027-03-15T06:00Z'],
    );
  });
});

describe('instants as people type them', () => {
  it.each([
    'Sun, 1 Jan 2090 08:00:00 +0200',
    'Sun, 01 Jan 2090 06:00:00 GMT',
    '1 Jan 2090 01:00 -0500 (EST)',
    'Sun Jan 01 2090 07:00:00 GMT+0100 (Central European Standard Time)',
    'Sunday, January 1st, 2090 at 7 am Europe/Paris',
    '31 December 2089 10:00 PM America/Los_Angeles',
    '2090-01-01 06:00:00 +0000 UTC',
    '2090-01-01 07:00:00.000 +0100 CET m=+0.001',
    '2090-01-01 07:00 Europe/Paris',
    '2090-01-01 07:00 [europe/paris]',
    '2090-01-01 12:00 AM America/Chicago',
    '2090-01-01T07:00:00+01:00 Europe/Paris',
    '2090-01-01T07:00:00+01:00[Europe/Paris][u-ca=iso8601]',
    '2090-01-01T07:00:00+01:00[+01:00]',
    '2090-01-01T06:00:00Z[Europe/Paris]',
    '2090-01-01 08:00 GMT+2',
    '2090/01/01 06:00 UTC',
    '2090-1-1 6:00 UTC',
  ])('reads %j as 06:00 UTC', (text) => {
    expect(iso(parseInstant(text, 'at'))).toBe('2090-01-01T06:00Z');
  });

  it('lets an offset choose the second pass of a repeated hour', () => {
    const text = '2027-11-07T01:30:00-05:00[America/New_York]';
    expect(iso(parseInstant(text, 'at'))).toBe('2027-11-07T06:30Z');
  });

  it.each([
    ['2090-07-01T09:00:00+01:00[Europe/Paris]', "as in '2090-07-01T09:00:00[Europe/Paris]'"],
    ['2090-07-01T09:00:00+00:00[Europe/Paris]', 'contradicts itself'],
    ['2090-07-01T09:00:00+01:00[+02:00]', 'contradicts itself'],
    ['2090-01-01T06:00:00Z+02:00', 'contradicts itself'],
    ['2090-01-01 06:00:00 +0200 UTC', 'contradicts itself'],
    ['Mon, 1 Jan 2090 08:00:00 +0200', 'not on that weekday'],
    ['2090-01-01T06:00:00+01:00[Europe/Pariss]', 'not a known time zone'],
    ['1 Jan 2090 08:00', 'has no time zone'],
    ['30 Feb 2090 08:00 UTC', 'does not exist'],
    ['2090-01-01 13:00 PM UTC', 'not an ISO 8601 date'],
  ])('refuses %j: %s', (text, cause) => {
    expect(refusalOf(() => parseInstant(text, 'at'))).toContain(cause);
  });
});

describe('durations as people type them', () => {
  it.each([
    ['one hour', 60],
    ['An Hour', 60],
    ['sixty minutes', 60],
    ['01:00:00', 60],
    ['36:00:30', 2160.5],
    ['twenty-five minutes', 25],
    ['seventeen minutes', 17],
    ['one hundred and twenty minutes', 120],
    ['a day and two hours', 1560],
    ['half an hour', 30],
    ['a half hour', 30],
    ['an hour and a half', 90],
    ['two and a half hours', 150],
    ['a quarter of an hour', 15],
    ['in 5 hours', 300],
    ['10 minutes from now', 10],
  ])('reads %j as %d minutes', (text, minutes) => {
    expect(toMillis(text, 'in')).toBe(minutes * MINUTE);
  });

  it('allows filler words only for the option that they belong to', () => {
    expect(toMillis('every 2 hours', 'every')).toBe(2 * HOUR);
    expect(toMillis('Every Hour', 'every')).toBe(HOUR);
    expect(refusalOf(() => toMillis('every 2 hours', 'in'))).toContain('`in`');
    expect(refusalOf(() => toMillis('in 5 hours', 'every'))).toContain('`every`');
  });

  it.each(['5 minutes ago', 'a few minutes', 'one two hours', '2 one hours', '1:60:00', 'one'])(
    'refuses %j',
    (text) => expect(refusalOf(() => toMillis(text, 'in'))).toContain('`in`'),
  );
});

describe('a start that names its zone', () => {
  const text = '2090-03-01T00:00[Europe/Paris]';

  it.each([
    ['text', text],
    ['text with its offset', '2090-03-01T00:00+01:00[Europe/Paris]'],
    ['Temporal', Temporal.ZonedDateTime.from(text)],
    ['Luxon', DateTime.fromISO('2090-03-01', { zone: 'Europe/Paris' })],
  ])('keeps the day of the month in that zone, when given as %s', (_, start) => {
    expect(firstRuns({ every: '1 month', start }, NOW, 3)).toEqual([
      '2090-02-28T23:00Z',
      '2090-03-31T22:00Z',
      '2090-04-30T22:00Z',
    ]);
  });

  it.each([{ every: '1 month', timeZone: 'UTC' }, { every: '24h' }, { cron: '@daily' }])(
    'gives no zone to %j',
    (options) => expect(scheduleOf({ ...options, start: text }, NOW).timeZone).toBe('UTC'),
  );

  it.each([
    [{ start: '2090-03-01T00:00+01:00' }, true],
    [{ start: '2090-01-30T22:00-05:00' }, true],
    [{ start: '2090-03-15T00:00+01:00' }, false],
    [{ start: '2090-03-01T09:00+01:00' }, false],
    [{ start: '2090-03-01T00:00+01:00', every: '1 week' }, false],
    [{ start: '2090-03-01T00:00+01:00', timeZone: 'UTC' }, false],
  ])(
    'differs from a bare offset, which warns if the day of the month would drift: %j',
    (options, warns) => {
      const { schedule, warning } = resolveTiming({ every: '1 month', ...options }, at(NOW));
      expect([schedule.timeZone, warning !== undefined]).toEqual(['UTC', warns]);
    },
  );
});
