import { Temporal } from '@js-temporal/polyfill';
import fc from 'fast-check';
import { Duration } from 'luxon';
import moment from 'moment';
import {
  addDuration,
  describeSpan,
  parseDuration,
  toMillis,
} from '../../../src/core/schedule/duration.js';
import { at, DAY, HOUR, iso, MINUTE, NEW_YORK, refusalOf } from './support.js';

const span = (parts: object) => ({ months: 0, days: 0, ms: 0, ...parts });

describe('parseDuration', () => {
  it.each([
    900_000,
    '15m',
    '900s',
    '900000ms',
    '900000MS',
    '15 minutes',
    '15 MINUTES',
    '15 Min',
    '15 min.',
    '15mins',
    '+15m',
    '0.25h',
    '.25 Hours',
    '14m60s',
    '14M60S',
    '0H15M',
    '14 minutes, 60 seconds',
    '14 minutes and 60 seconds',
    '  15   minutes\r\n',
    '15\u00a0minutes',
    '15\u202fmin',
    '15\tmin',
    '\ufeff15m\u200b',
    '１５ｍ',
    'PT15M',
    'pt15m',
    'PT 15 M',
    'PT0,25H',
    'P0DT0H15M0S',
    { minutes: 15 },
    { minute: 15 },
    { hours: 0.25, seconds: undefined },
    Duration.fromObject({ minutes: 15 }),
    Temporal.Duration.from({ minutes: 15 }),
  ])('reads %j as 15 minutes', (input) => {
    expect(parseDuration(input, 'in')).toEqual(span({ ms: 15 * MINUTE }));
  });

  it.each([
    ['1h30m', { ms: 90 * MINUTE }],
    ['1H30M', { ms: 90 * MINUTE }],
    ['1.5 Hours', { ms: 90 * MINUTE }],
    ['1.1s', { ms: 1100 }],
    ['24h', { ms: DAY }],
    ['1d', { days: 1 }],
    ['1d30m', { days: 1, ms: 30 * MINUTE }],
    ['1.5 days', { days: 1, ms: 12 * HOUR }],
    ['2 weeks', { days: 14 }],
    ['1mo', { months: 1 }],
    ['P1M', { months: 1 }],
    ['1 quarter', { months: 3 }],
    ['1.5 years', { months: 18 }],
    ['P1Y2M3W4DT5H', { months: 14, days: 25, ms: 5 * HOUR }],
    [
      { months: 1, days: 2 },
      { months: 1, days: 2 },
    ],
    [0, {}],
    [-0, {}],
    [0.4, {}],
  ])('reads %j as %j', (input, parts) => {
    expect(parseDuration(input, 'in')).toEqual(span(parts));
  });

  it.each([
    ['1200', "has no unit. Write '1200ms' or '1200s'"],
    ['1h30', 'no unit on its last amount'],
    ['1M', "Write '1 minutes' or '1 months'"],
    ['15 M', 'minutes or months'],
    ['1y6m', 'minutes or months'],
    ['1m15d', 'minutes or months'],
    ['-5m', 'is negative'],
    ['\u22125m', 'is negative'],
    ['-PT5M', 'is negative'],
    [-1, 'is negative'],
    [{ hours: 1, minutes: -5 }, 'is negative'],
    [NaN, 'not a finite amount'],
    [Infinity, 'not a finite amount'],
    ['1,5 hours', 'decimals or thousands'],
    ['1h 1,500ms', 'decimals or thousands'],
    ['1 500 ms', 'is not a duration'],
    ['1 1/2 hours', 'is not a duration'],
    ['1.2.3s', 'is not a duration'],
    ['01:30', "Write '01:30:00' for the first, or '0:01:30'"],
    ['minutes', 'is not a duration'],
    ['', 'is not a duration'],
    ['P', 'is not a duration'],
    ['PT', 'is not a duration'],
    ['5 fortnights', 'unknown unit "fortnights"'],
    ['1e3s', 'unknown unit "e"'],
    ['1h 2h', 'repeats a unit'],
    ['1.5 months', 'fraction of a month'],
    ['9000 years', 'past the year 9999'],
    ['1s'.repeat(600), 'too long'],
    [{}, 'has no amount'],
    [{ minutes: undefined }, 'has no amount'],
    [{ minuts: 5 }, 'not a unit'],
    [{ M: 1 }, 'not a unit'],
    [{ minutes: '5' }, '`in.minutes` is "5", which is not a number'],
    [Duration.invalid('test'), 'has no amount'],
    [moment.duration(5), 'not a unit'],
    [new Date(0), 'is a date'],
    [null, 'is not a duration'],
    [undefined, 'is not a duration'],
    [[5], 'is not a duration'],
  ])('refuses %j: %s', (input, cause) => {
    const message = refusalOf(() => parseDuration(input, 'in'));
    expect(message).toContain(cause);
    expect(message).toMatch(/^`in/);
  });

  it('names the option of each call, though texts are cached', () => {
    expect(refusalOf(() => parseDuration('5', 'lockTime'))).toContain('`lockTime`');
    expect(refusalOf(() => parseDuration('5', 'timeout'))).toContain('`timeout`');
  });
});

describe('toMillis', () => {
  it('counts a day as 24 hours, and allows zero', () => {
    expect(toMillis('30 days', 'lockTime')).toBe(30 * DAY);
    expect(toMillis(0, 'drainTime')).toBe(0);
  });

  it.each(['1 month', { years: 1 }])('refuses %j', (input) => {
    expect(refusalOf(() => toMillis(input, 'lockTime'))).toMatch(/`lockTime`.*no fixed length/);
  });
});

describe('addDuration', () => {
  it.each([
    ['2027-01-31T09:00Z', '1 month', 'UTC', '2027-02-28T09:00Z'],
    ['2027-01-01T00:00Z', '29 days', 'UTC', '2027-01-30T00:00Z'],
    ['2028-02-29T00:00Z', '10 years', 'UTC', '2038-02-28T00:00Z'],
    ['2027-03-13T14:00Z', '1 day', NEW_YORK, '2027-03-14T13:00Z'],
    ['2027-03-13T14:00Z', '24 hours', NEW_YORK, '2027-03-14T14:00Z'],
    ['2027-11-07T06:30Z', '10 minutes', NEW_YORK, '2027-11-07T06:40Z'],
  ])('%s plus %s in %s is %s', (from, input, zone, expected) => {
    expect(iso(addDuration(at(from), input, 'in', zone))).toBe(expected);
  });

  it('refuses a result after the year 9999', () => {
    const add = () => addDuration(at('2027-01-01'), '8000 years', 'in');
    expect(refusalOf(add)).toContain('past the year 9999');
  });
});

describe('describeSpan', () => {
  it.each([
    [{ ms: 90 * MINUTE }, '1 hour 30 minutes'],
    [{ months: 14, days: 3 }, '1 year 2 months 3 days'],
    [{ days: 14, ms: 1500 }, '2 weeks 1 second 500 milliseconds'],
    [{}, '0 seconds'],
  ])('describes %j as %s', (parts, words) => {
    expect(describeSpan(span(parts))).toBe(words);
  });

  it('gives words that read back as the same span', () => {
    const spans = fc.record({ months: fc.nat(500), days: fc.nat(500), ms: fc.nat() });
    fc.assert(
      fc.property(spans, (value) => {
        expect(parseDuration(describeSpan(value), 'every')).toEqual(value);
      }),
      { seed: 1 },
    );
  });
});
