import { CronExpression } from '@nestjs/schedule';
import { Settings } from 'luxon';
import { occurrenceAfter, occurrences } from '../../../src/core/schedule/occurrences.js';
import { NEVER } from '../../../src/core/schedule/schedule.js';
import { at, firstRuns, iso, NEW_YORK, refusalOf, scheduleOf } from './support.js';

const after = (options: object, time: string) =>
  iso(occurrenceAfter(scheduleOf(options, '2027-01-01T00:00Z'), at(time)));

describe('every', () => {
  it.each([
    ['3 months', 'UTC', ['2027-03-01T00:00Z', '2027-06-01T00:00Z', '2027-09-01T00:00Z']],
    ['1 month', 'UTC', ['2027-01-31T09:00Z', '2027-02-28T09:00Z', '2027-03-31T09:00Z']],
    ['2 years', 'UTC', ['2028-02-29T00:00Z', '2030-02-28T00:00Z', '2032-02-29T00:00Z']],
    ['1 month', 'Asia/Tokyo', ['2027-02-28T15:00Z', '2027-03-31T15:00Z', '2027-04-30T15:00Z']],
    ['1 day', NEW_YORK, ['2027-03-13T14:00Z', '2027-03-14T13:00Z', '2027-03-15T13:00Z']],
    ['24 hours', NEW_YORK, ['2027-03-13T14:00Z', '2027-03-14T14:00Z', '2027-03-15T14:00Z']],
    // 02:30 is skipped, and the day after is at 02:30 again.
    ['1 day', NEW_YORK, ['2027-03-13T07:30Z', '2027-03-14T07:30Z', '2027-03-15T06:30Z']],
    // 01:30 is repeated; then a start in its second pass.
    ['1 day', NEW_YORK, ['2027-11-06T05:30Z', '2027-11-07T05:30Z', '2027-11-08T06:30Z']],
    ['1 day', NEW_YORK, ['2027-11-07T06:30Z', '2027-11-08T06:30Z']],
    // Samoa had no 30 December 2011.
    ['1 day', 'Pacific/Apia', ['2011-12-29T19:00Z', '2011-12-30T19:00Z', '2011-12-31T19:00Z']],
  ])('%s in %s gives %j', (every, timeZone, runs) => {
    const start = runs[0]!;
    expect(firstRuns({ every, timeZone, start }, start, runs.length)).toEqual(runs);
  });

  it('returns to the grid from any time, however far', () => {
    expect(after({ every: '5s' }, '2027-01-01T00:05:02Z')).toBe('2027-01-01T00:05:05Z');
    expect(after({ every: 1 }, '9000-01-01T00:00Z')).toBe('9000-01-01T00:00:00.001Z');
    const daily = { every: '1d', timeZone: NEW_YORK };
    expect(after(daily, '9000-07-01T12:00Z')).toBe('9000-07-01T23:00Z');
  });

  it('has 60 occurrences of a 5 s interval in 5 minutes', () => {
    const options = { every: '5s', end: '2027-01-01T00:05:00.001Z' };
    expect(firstRuns(options, '2027-01-01T00:00Z', 100)).toHaveLength(60);
  });
});

describe('cron', () => {
  it.each([
    ['55 23 * * *', '2027-01-02T00:05Z', '2027-01-02T23:55Z'],
    ['0 9 * * 1-5', '2027-01-01T09:00Z', '2027-01-04T09:00Z'],
    ['0 9 * * *', '2027-01-01T08:59:59.999Z', '2027-01-01T09:00Z'],
    ['*/10 * * * * *', '2027-01-01T00:00:10.500Z', '2027-01-01T00:00:20Z'],
    ['5/15 * * * *', '2027-01-01T00:05Z', '2027-01-01T00:20Z'],
    ['0 0 L * *', '2027-02-01T00:00Z', '2027-02-28T00:00Z'],
    ['0 0 * * fri#2', '2027-01-01T00:00Z', '2027-01-08T00:00Z'],
    ['0 0 * * 7', '2027-01-01T00:00Z', '2027-01-03T00:00Z'],
    ['0 0 15 * mon', '2027-01-11T00:00Z', '2027-01-15T00:00Z'],
    ['0 0 29 2 *', '2096-03-01T00:00Z', '2104-02-29T00:00Z'],
    ['@monthly', '2027-01-01T00:00Z', '2027-02-01T00:00Z'],
    ['@yearly', '5000-06-01T00:00Z', '5001-01-01T00:00Z'],
  ])('%s after %s is %s', (cron, time, next) => expect(after({ cron }, time)).toBe(next));

  it.each([
    ['30 2 * * *', NEW_YORK, ['03-13T07:30', '03-14T07:00', '03-15T06:30']],
    ['30 2,14 * * *', NEW_YORK, ['03-13T19:30', '03-14T07:00', '03-14T18:30']],
    ['*/20 2,3 * * *', NEW_YORK, ['03-13T08:40', '03-14T07:00', '03-14T07:20']],
    ['30 1 * * *', NEW_YORK, ['11-06T05:30', '11-07T05:30', '11-08T06:30']],
    ['30 1,13 * * *', NEW_YORK, ['11-06T17:30', '11-07T05:30', '11-07T18:30']],
    ['30 * * * *', NEW_YORK, ['03-14T06:30', '03-14T07:30', '03-14T08:30']],
    ['*/30 * * * *', NEW_YORK, ['11-07T05:30', '11-07T06:00', '11-07T06:30', '11-07T07:00']],
    ['0 0 * * *', 'America/Santiago', ['09-04T04:00', '09-05T04:00', '09-06T03:00']],
    ['15 2 * * *', 'Australia/Lord_Howe', ['10-01T15:45', '10-02T15:30', '10-03T15:15']],
    // The gap runs from 23:00 to midnight, so the run falls on the next date.
    ['30 23 * * *', 'America/Nuuk', ['03-27T01:30', '03-28T01:00', '03-29T00:30']],
  ])('%s in %s crosses a clock change as %j', (cron, timeZone, times) => {
    const runs = times.map((time) => `2027-${time}Z`);
    expect(firstRuns({ cron, timeZone, start: runs[0] }, runs[0]!, runs.length)).toEqual(runs);
  });

  it.each(['06:45', '06:10', '06:00', '05:45', '05:30'])(
    'does not run 01:30 again when asked at %sZ in the repeated hour',
    (time) => {
      const options = { cron: '30 1 * * *', timeZone: NEW_YORK };
      expect(after(options, `2027-11-07T${time}Z`)).toBe('2027-11-08T06:30Z');
    },
  );

  it("takes every one of Nest's named patterns", () => {
    const idle = Object.values(CronExpression).filter((cron) => !after({ cron }, '2027-01-01'));
    expect(idle).toEqual([]);
    expect(after({ cron: CronExpression.EVERY_DAY_AT_1AM }, '2027-01-01')).toBe(
      '2027-01-01T01:00Z',
    );
  });

  it('finds an hourly pattern on a far day that has another offset', () => {
    const options = { cron: '0 * 7 11 *', timeZone: NEW_YORK };
    expect(after(options, '2027-01-01T00:00Z')).toBe('2027-11-07T04:00Z');
    expect(firstRuns({ ...options, end: '2028-01-01' }, '2027-01-01T00:00Z', 99)).toHaveLength(25);
  });
});

describe.each([{ every: '1d' }, { every: '1mo' }, { cron: '@daily' }, { cron: '0 * * * *' }])(
  'the bounds of %j',
  (rule) => {
    const start = '2027-06-01T00:00Z';
    const schedule = scheduleOf({ ...rule, start, limit: 1 }, '2027-01-01T00:00Z');

    it('has nothing before `start`', () => expect(iso(occurrenceAfter(schedule, 0))).toBe(start));

    it('has no occurrence at `end` or at `NEVER`', () => {
      expect(occurrenceAfter({ ...schedule, end: at(start) }, 0)).toBeNull();
      expect(occurrenceAfter(schedule, NEVER - 1)).toBeNull();
      expect(occurrenceAfter(schedule, Infinity)).toBeNull();
    });

    it('leaves `limit` to the caller', () => {
      expect(occurrences(schedule, at(start), 3)).toHaveLength(3);
    });
  },
);

it('gives a one-off a single occurrence, and none for a count of zero', () => {
  expect(occurrences(null, 5, 3)).toEqual([5]);
  expect(occurrences(null, 5, 0)).toEqual([]);
});

it("is not affected by the host's Luxon settings", () => {
  const { defaultZone, throwOnInvalid, now } = Settings;
  Object.assign(Settings, { defaultZone: 'Asia/Tokyo', throwOnInvalid: true, now: () => 0 });
  try {
    const options = { every: '1 month', start: '2027-10-07T01:30', timeZone: NEW_YORK };
    expect(firstRuns(options, '2027-11-01T00:00Z', 1)).toEqual(['2027-11-07T05:30Z']);
    expect(firstRuns({ in: '1 month' }, '2027-02-28T20:00Z', 1)).toEqual(['2027-03-28T20:00Z']);
    expect(refusalOf(() => after({ every: '1d', timeZone: 'No/Zone' }, ''))).toContain('No/Zone');
  } finally {
    Object.assign(Settings, { defaultZone, throwOnInvalid, now });
  }
});
