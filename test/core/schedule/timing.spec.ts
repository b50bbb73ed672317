import { checkSchedule } from '../../../src/core/schedule/check.js';
import { sameSchedule } from '../../../src/core/schedule/schedule.js';
import { resolveTiming } from '../../../src/core/schedule/timing.js';
import { at, firstRuns, iso, refusalOf, scheduleOf } from './support.js';

const NOW = '2027-01-10T12:00Z';
const resolve = (options: object) => resolveTiming(options, at(NOW));

describe('resolveTiming', () => {
  it.each([
    [{}, NOW],
    [{ topic: 'email', end: null }, NOW],
    [{ in: 0 }, NOW],
    [{ in: '15m', at: undefined, cron: null }, '2027-01-10T12:15Z'],
    [{ at: '2027-02-01 09:00', timeZone: 'Europe/Paris' }, '2027-02-01T08:00Z'],
    [{ at: '2020-01-01T00:00Z' }, '2020-01-01T00:00Z'],
    [{ at: '1960-01-01T00:00Z' }, '1970-01-01T00:00Z'],
    [{ in: '3 months', timeZone: 'Europe/Paris' }, '2027-04-10T11:00Z'],
  ])('makes %j due once, at %s', (options, dueAt) => {
    expect(resolve(options)).toEqual({ dueAt: at(dueAt), schedule: null });
  });

  it.each([
    [{ every: '1h' }, '2027-01-10T13:00Z'],
    [{ every: '1h', start: null, end: null }, '2027-01-10T13:00Z'],
    [{ every: '1h', start: NOW }, NOW],
    [{ every: '1h', start: '2027-03-01T00:00Z' }, '2027-03-01T00:00Z'],
    [{ every: '1h', start: '2027-01-10T11:59:00Z' }, '2027-01-10T11:59Z'],
    [{ every: '1h', start: '2027-01-10T11:58:59Z' }, '2027-01-10T12:58:59Z'],
    [{ every: '1 month', start: '2026-01-05T09:00Z', missed: 'all' }, '2027-02-05T09:00Z'],
    [{ every: '1 year', start: '1960-05-17', timeZone: 'UTC' }, '2027-05-17T00:00Z'],
    [{ cron: '* * * * *' }, '2027-01-10T12:01Z'],
    [{ cron: '0 9 * * *', start: '2027-03-01T09:00Z' }, '2027-03-01T09:00Z'],
    [{ cron: '0 9 * * *', start: '2027-03-01T09:00:00.001Z' }, '2027-03-02T09:00Z'],
    [{ cron: '0 9 * * *', start: '2020-01-01T00:00Z' }, '2027-01-11T09:00Z'],
    [{ every: '1h', end: '2027-01-10T13:00Z' }, null],
    [{ every: '1s', start: '2027-01-01T00:00Z', end: NOW }, null],
    [{ cron: '0 9 * * *', end: '2027-01-01T00:00Z' }, null],
  ])('starts %j at %s', (options, dueAt) => {
    const timing = resolve(options);
    expect(iso(timing.dueAt)).toBe(dueAt);
    expect(() => checkSchedule(JSON.parse(JSON.stringify(timing.schedule)))).not.toThrow();
  });

  it('gives the schedule as plain JSON', () => {
    expect(resolve({ every: '1mo', limit: 3, missed: 'skip' }).schedule).toStrictEqual({
      every: { months: 1, days: 0, ms: 0 },
      cron: null,
      timeZone: 'UTC',
      start: null,
      anchor: at(NOW),
      end: null,
      limit: 3,
      missed: 'skip',
    });
  });

  it('treats `end` as exclusive: hourly for a day is 24 deliveries', () => {
    const runs = firstRuns({ every: '1h', start: NOW, end: '2027-01-11T12:00Z' }, NOW, 100);
    expect([runs.length, runs.at(-1)]).toEqual([24, '2027-01-11T11:00Z']);
  });

  it.each([
    [{ at: undefined }, '`at` is undefined, which gives no date'],
    [{ in: null }, '`in` is null, which gives no date'],
    [{ every: undefined, start: NOW }, '`every` is undefined'],
    [{ cron: null }, '`cron` is null'],
    [{ at: 1_800_000_000 }, 'looks like seconds'],
    [{ in: '1200' }, 'has no unit'],
    [{ at: '2027-01-01T08:00:00' }, 'has no time zone'],
    [{ every: '1d', start: '2027-01-01' }, '`start` is "2027-01-01", which has no time zone'],
    [{ at: NOW, in: '1h' }, '`at` and `in` cannot be combined'],
    [{ at: NOW, every: '1h' }, '`start` sets when a schedule begins'],
    [{ every: '1h', cron: '* * * * *' }, '`every` and `cron` cannot be combined'],
    [{ start: NOW }, 'use `at` for a single delivery'],
    [{ in: '1h', end: NOW }, '`end` is for a recurring message'],
    [{ at: NOW, limit: 2 }, '`limit` is for a recurring message'],
    [{ missed: 'all' }, '`missed` is for a recurring message'],
    [{ timeZone: 'UTC' }, 'no time to apply to'],
    [{ in: '1h', timeZone: 'Paris' }, '`timeZone` is "Paris"'],
    [{ every: 0 }, 'is zero'],
    [{ every: '0.1ms' }, 'is zero'],
    [{ every: '1h', start: NOW, end: NOW }, 'is not after `start`'],
    [{ every: '1h', limit: 0 }, '`limit` is 0'],
    [{ every: '1h', limit: 1.5 }, '`limit` is 1.5'],
    [{ every: '1h', limit: '3' }, '`limit` is "3"'],
    [{ every: '1h', missed: 'never' }, "Give 'once', 'all' or 'skip'"],
    [{ cron: '0 0 31 4 *' }, 'can never fire'],
    [{ cron: '0 0 30 2 *' }, 'can never fire'],
    [{ cron: '' }, '5 or 6 fields'],
    [{ cron: '0 9 * *' }, '5 or 6 fields'],
    [{ cron: '0 0 9 * * * 2027' }, '5 or 6 fields'],
    [{ cron: '2027-01-01T09:00:00' }, '5 or 6 fields'],
    [{ cron: 'Jan 1 2027 09:00 GMT' }, 'not a cron pattern'],
    [{ cron: '0 24 * * *' }, '"Invalid value for hour"'],
    [{ cron: '0 0 32 * *' }, '"Invalid value for day"'],
    [{ cron: '*/0 * * * *' }, 'not a cron pattern'],
    [{ cron: '70/5 * * * * *' }, '"Invalid value for second"'],
    [{ cron: '0 1,24/2 * * *' }, '"Invalid value for hour"'],
    [{ cron: '@reboot' }, 'not a cron pattern'],
    [{ cron: 5 }, 'is not text'],
  ])('refuses %j: %s', (options, cause) => {
    expect(refusalOf(() => resolve(options))).toContain(cause);
  });
});

describe('schedules that replicas store at different times', () => {
  const same = (a: object, b: object) =>
    sameSchedule(scheduleOf(a, NOW), scheduleOf(b, '2027-01-11T07:13Z'));

  it.each([
    [{ every: '30m' }, { every: 1_800_000 }],
    [{ every: 'PT30M' }, { every: { hours: 0.5 }, missed: 'once', timeZone: 'etc/utc' }],
    [{ every: '1 day' }, { every: '24h', end: null, limit: Infinity }],
    [{ every: '1 year' }, { every: '12 months' }],
    [
      { every: '1h', start: NOW },
      { every: '1h', start: new Date(NOW) },
    ],
    [{ cron: '0 9 * * mon-fri' }, { cron: ' 0\u00a09  *\t* MON\u2013Fri\n' }],
    [{ cron: '0 9,17 * * *' }, { cron: '0 9, 17 * * *' }],
    [
      { cron: '@daily', timeZone: 'Asia/Kolkata' },
      { cron: '@DAILY', timeZone: 'ASIA/KOLKATA' },
    ],
  ])('are the same for %j and %j', (a, b) => expect(same(a, b)).toBe(true));

  it.each([
    [{ every: '30m' }, { every: '31m' }],
    [
      { every: '1d', timeZone: 'Europe/Paris' },
      { every: '24h', timeZone: 'Europe/Paris' },
    ],
    [{ cron: '* * * * *' }, { cron: '*/2 * * * *' }],
    [{ cron: '0 9 * * *' }, { cron: '0 9 * * *', timeZone: 'Europe/Paris' }],
    [{ every: '1h' }, { every: '1h', missed: 'all' }],
  ])('differ for %j and %j', (a, b) => expect(same(a, b)).toBe(false));
});

describe('checkSchedule', () => {
  const stored = scheduleOf({ every: '1h' }, NOW);

  it.each([
    [{ timeZone: 'Mars/Base' }, '`schedule.timeZone` is "Mars/Base", which is not a known'],
    [{ timeZone: 'Europe/Paris ' }, "should be written 'Europe/Paris'"],
    [{ timeZone: undefined }, '`schedule.timeZone`'],
    [{ every: null }, 'must have one of'],
    [{ cron: '* * * * *' }, 'must have one of'],
    [{ every: null, cron: 'often' }, '`schedule.cron`'],
    [{ every: null, cron: '0 0 31 4 *' }, 'can never fire'],
    [{ every: null, cron: '0 9, 17 * * *' }, "should be written '0 9,17 * * *'"],
    [{ every: { months: 0, days: 0, ms: 0 } }, '`schedule.every`'],
    [{ every: { months: 0, days: 1, ms: -5 } }, '`schedule.every`'],
    [{ every: { months: 1e9, days: 0, ms: 0 } }, '`schedule.every`'],
    [{ every: '1h' }, '`schedule.every`'],
    [{ anchor: NaN }, '`schedule.anchor`'],
    [{ start: NOW }, '`schedule.start`'],
    [{ end: new Date(NOW) }, '`schedule.end`'],
    [{ limit: 0 }, '`schedule.limit`'],
    [{ missed: 'some' }, '`schedule.missed`'],
  ])('refuses the edit %j', (edit, cause) => {
    expect(refusalOf(() => checkSchedule({ ...stored, ...edit }))).toContain(cause);
  });

  it.each([null, 'hourly'])('refuses %j', (value) => {
    expect(refusalOf(() => checkSchedule(value))).toContain('is not an object');
  });

  it('accepts an edit that works as it is written', () => {
    const edit = { every: null, cron: '0 9 * * mon', timeZone: 'europe/paris' };
    expect(() => checkSchedule({ ...stored, ...edit })).not.toThrow();
  });
});
