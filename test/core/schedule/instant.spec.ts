import { runInNewContext } from 'node:vm';
import { Temporal } from '@js-temporal/polyfill';
import dayjs from 'dayjs';
import fc from 'fast-check';
import { DateTime } from 'luxon';
import moment from 'moment';
import {
  type Instant,
  looksLikeInstant,
  parseInstant,
} from '../../../src/core/schedule/instant.js';
import { EARLIEST, NEVER } from '../../../src/core/schedule/schedule.js';
import { parseZone } from '../../../src/core/schedule/zone.js';
import { at, iso, NEW_YORK, refusalOf } from './support.js';

const SIX = at('2027-01-01T06:00Z');

const values: [string, Instant][] = [
  ['a Date', new Date(SIX)],
  ['a Date of another realm', runInNewContext(`new Date(${SIX})`)],
  ['epoch milliseconds', SIX],
  ['a fraction, never early', SIX - 0.5],
  ['Luxon', DateTime.fromMillis(SIX, { zone: 'Asia/Tokyo' })],
  ['Day.js', dayjs(SIX)],
  ['Moment', moment(SIX).utcOffset(120)],
  ['Temporal.Instant', Temporal.Instant.fromEpochMilliseconds(SIX)],
  ['Temporal.ZonedDateTime', Temporal.ZonedDateTime.from('2027-01-01T07:00[Europe/Paris]')],
];

describe('parseInstant', () => {
  it.each(values)('reads %s', (_, value) => {
    expect(parseInstant(value, 'at')).toBe(SIX);
  });

  it.each([
    '2027-01-01T06:00:00Z',
    '2027-01-01T06:00:00.000000Z',
    '2027-01-01T06:00:00,0Z',
    '2027-01-01T06:00Z',
    '2027-01-01t06:00:00z',
    '2027-01-01 06:00:00Z',
    '2027-01-01\u00a06:00 UTC',
    ' \u200e2027-01-01  06:00:00 Z\n',
    '2027\u201101\u201101T06:00Z',
    '2027-01-01T08:00:00+02:00',
    '2027-01-01 08:00:00 +0200',
    '2027-01-01 08:00:00+02',
    '2027-01-01 08:00 GMT+2',
    '2027-01-01T11:30+05:30',
    '2027-01-01T01:00\u221205:00',
    '2026-12-31T20:30-09:30',
    '20270101T060000Z',
    '2027-01-01T07:00:00+01:00[Europe/Paris]',
    '2027-01-01T07:00[Europe/Paris]',
  ])('reads %j, whatever `timeZone` says', (text) => {
    expect(parseInstant(text, 'at')).toBe(SIX);
    expect(parseInstant(text, 'at', 'Asia/Tokyo')).toBe(SIX);
  });

  it.each([
    ['2027-01-01T08:00:00', 'Europe/Athens', '2027-01-01T06:00Z'],
    ['2027-07-01 08:00', 'europe/athens', '2027-07-01T05:00Z'],
    ['2027-01-01', NEW_YORK, '2027-01-01T05:00Z'],
    ['2027-03-14T02:30', NEW_YORK, '2027-03-14T07:30Z'],
    ['2027-11-07T01:30', NEW_YORK, '2027-11-07T05:30Z'],
    ['2027-10-31T02:30', 'Europe/Paris', '2027-10-31T00:30Z'],
    [Temporal.PlainDateTime.from('2027-01-01T08:00'), 'Europe/Athens', '2027-01-01T06:00Z'],
    [Temporal.PlainDate.from('2027-01-01'), 'UTC', '2027-01-01T00:00Z'],
  ])('reads %s only with a zone, such as %s', (input, zone, expected) => {
    expect(iso(parseInstant(input, 'at', zone))).toBe(expected);
    expect(refusalOf(() => parseInstant(input, 'at'))).toMatch(/no time zone.*set `timeZone`/);
  });

  it.each([
    ['03/04/2027', 'the day or the month may come first'],
    ['3.4.27 09:00', 'the day or the month may come first'],
    ['2027-02-30', 'does not exist'],
    ['2027-02-29T00:00Z', 'does not exist'],
    ['2027-13-01T00:00Z', 'does not exist'],
    ['2027-01-01T25:00Z', 'does not exist'],
    ['2027-01-01T08:00+25:00', 'offset that no zone has'],
    ['2027-01-01T08:00:00 02:00', 'not an ISO 8601 date'],
    ['2027-01-01 08:00 EST', 'may stand for several zones'],
    ['2027-01-01T08:00[Mars/Base]', 'not a known time zone'],
    ['tomorrow', 'not an ISO 8601 date'],
    ['', 'not an ISO 8601 date'],
    ['1800000000000', 'digits as text'],
    ['15m', 'For a delay, use `in`'],
    ['in 2 hours', 'For a delay, use `in`'],
    [1_800_000_000, 'looks like seconds. Give epoch milliseconds (1800000000000)'],
    [1.8e15, 'looks like microseconds'],
    [5000, 'for a delay, use `in`'],
    [0, 'too small'],
    [NaN, 'not a valid date'],
    [Infinity, '9999'],
    [NEVER, '9999'],
    [new Date(-8.64e15), 'before the year 1'],
    [new Date(NaN), 'not a valid date'],
    [DateTime.invalid('test'), 'not a valid date'],
    [dayjs('nonsense'), 'not a valid date'],
    [moment.invalid(), 'not a valid date'],
    [Temporal.PlainTime.from('09:00'), 'is not a date'],
    [{}, 'is not a date'],
    [true, 'is not a date'],
    [undefined, 'is no date'],
    [null, 'is no date'],
  ])('refuses %j: %s', (input, cause) => {
    const message = refusalOf(() => parseInstant(input, 'start', 'UTC'));
    expect(message).toContain(cause);
    expect(message).toMatch(/^`start` is /);
  });

  it('reads back whatever toISOString writes', () => {
    fc.assert(
      fc.property(fc.integer({ min: EARLIEST, max: NEVER - 1 }), (time) => {
        expect(parseInstant(new Date(time).toISOString(), 'at')).toBe(time);
      }),
      { seed: 2 },
    );
  });
});

describe('looksLikeInstant', () => {
  it('is true for every instant, valid or not', () => {
    const bad = [undefined, null, 'x', new Date(NaN), Temporal.PlainTime.from('09:00')];
    const all = [...values.map(([, value]) => value), ...bad];
    expect(all.filter((value) => !looksLikeInstant(value))).toEqual([]);
  });

  it.each([{}, { at: new Date(SIX) }, { delay: 5000 }, Object.create(null)])(
    'is false for the options %j',
    (options) => expect(looksLikeInstant(options)).toBe(false),
  );
});

describe('parseZone', () => {
  it.each([
    ['europe/PARIS', 'Europe/Paris'],
    [' America/New York\u00a0', NEW_YORK],
    ['america/port-au-prince', 'America/Port-au-Prince'],
    ['asia/kolkata', 'Asia/Kolkata'],
    ['Europe/Kyiv', 'Europe/Kyiv'],
    ['us/eastern', 'US/Eastern'],
    ['Etc/GMT+2', 'Etc/GMT+2'],
    ['utc', 'UTC'],
    ['Etc/UTC', 'UTC'],
    ['GMT', 'UTC'],
  ])('spells %j as %s', (input, zone) => expect(parseZone(input)).toBe(zone));

  it.each([
    ['Europe/Pariss', 'not a known time zone'],
    ['', 'not a known time zone'],
    ['local', 'not a known time zone'],
    ['BST', 'abbreviation'],
    ['+02:00', 'offset'],
    ['UTC+2', 'offset'],
    [2, 'not text'],
  ])('refuses %j: %s', (input, cause) => {
    expect(refusalOf(() => parseZone(input))).toContain(cause);
  });
});
