import fc from 'fast-check';
import { firstStartOf } from '../../../src/core/terms/start.js';
import { describeWindow, parseWindow } from '../../../src/core/terms/window-text.js';
import { closedFrom, openFrom } from '../../../src/core/terms/window.js';
import { at, DAY, HOUR, iso, MINUTE, NEW_YORK, refusalOf } from './support.js';

const read = (window) => describeWindow(parseWindow(window, 'UTC'));

describe('a window', () => {
  it.each([
    [
      '09:00',
      ['9:00', ' 09:00 ', '9am', '9 AM', '9 a.m.', '09:00:00', '9.00', '9h', '9', '０９：００'],
    ],
    ['21:30', ['9:30pm', '9:30\u202fPM', '21h30']],
    ['00:00', ['12am', '24:00']],
    ['12:00', ['12pm']],
  ])('opens at %s', (hour, texts) => {
    expect(texts.map((from) => read({ from }).from)).toEqual(texts.map(() => hour));
  });

  it.each<[string, any[]]>([
    [
      'mon-fri',
      [
        'Mon – Fri',
        'MONDAY-FRIDAY',
        'weekdays',
        'mon to fri',
        'MO,TU,WE,TH,FR',
        ['mon', 'tues-thurs', 'fri'],
      ],
    ],
    ['sat,sun', ['weekend', 'Sat and Sun', 'sun, sat', 'Saturdays Sundays']],
    ['mon,fri,sat,sun', ['fri-mon']],
  ])('opens on %s', (wanted, texts) => {
    expect(texts.map((days) => read({ days }).days)).toEqual(texts.map(() => wanted));
  });

  it.each([
    ...[9, '', '25:00', '9:60', '13pm', '09:00Z', 'noon', null].map((from) => [
      { from },
      '`window.from`',
    ]),
    ...['', 's', '1-5', [1], [], 'mon-', 'mon-wed-fri'].map((days) => [{ days }, '`window.days`']),
    [{ from: '09:00', to: '9am' }, 'closes at the time that it opens'],
    [{ timeZone: 'UTC' }, 'Unknown `window` option "timeZone"'],
    ['09:00-20:00', 'must be an object'],
  ])('is refused: %j', (window, cause) => {
    expect(refusalOf(() => read(window))).toContain(cause);
  });

  it.each([
    [{ from: '22:00', to: '06:00', days: 'fri' }, '2027-01-02T10:59Z', '2027-01-02T10:59Z'],
    [{ from: '22:00', to: '06:00', days: 'fri' }, '2027-01-01T10:00Z', '2027-01-02T03:00Z'],
    [{ from: '09:00', to: '20:00' }, '2027-03-14T01:00Z', '2027-03-14T13:00Z'],
    [{ from: '02:30', to: '03:15' }, '2027-03-14T05:00Z', '2027-03-14T07:00Z'],
    [{ from: '02:10', to: '02:50' }, '2027-03-14T05:00Z', '2027-03-15T06:10Z'],
    [{ from: '01:00', to: '01:30' }, '2027-11-07T05:30Z', '2027-11-07T06:00Z'],
  ])('%j in New York is open from %s at %s', (window, time, opening) => {
    expect(iso(openFrom(parseWindow(window, NEW_YORK), at(time)))).toBe(opening);
  });

  it('opens and closes as the clocks on the wall say, on the days when they change too', () => {
    const STEP = 30 * MINUTE;
    const hour = fc
      .oneof(fc.nat(7), fc.nat(47))
      .map((n) => new Date(n * STEP).toISOString().slice(11, 16));
    const days = fc.subarray(['Mon', 'Fri', 'Sat', 'Sun'], { minLength: 1 });
    const changes = [
      ...['2027-03-14', '2027-11-07'].map((day) => [NEW_YORK, day]),
      ...['2027-04-03', '2027-10-02'].map((day) => ['Australia/Lord_Howe', day]),
      ...['2023-04-02', '2023-09-03'].map((day) => ['America/Santiago', day]),
    ].map(([timeZone, day]) => {
      const clock = new Intl.DateTimeFormat('en-GB', {
        timeZone,
        weekday: 'short',
        hour: '2-digit',
        minute: '2-digit',
      });
      const times = Array.from({ length: 48 * 18 }, (_, n) => at(day) - 2 * DAY + n * STEP);
      return { timeZone, times, shown: times.map((time) => clock.format(time).split(/,? /)) };
    });
    const WEEK = ['Mon', 'Tue', 'Wed', 'Thu', 'Fri', 'Sat', 'Sun'];
    const given = fc.record({ from: hour, to: hour, days }).filter(({ from, to }) => from !== to);
    const check = (own, { timeZone, times, shown }, start) => {
      const isOpen = ([day, time]) =>
        own.from < own.to
          ? own.days.includes(day) && time >= own.from && time < own.to
          : time >= own.from
            ? own.days.includes(day)
            : time < own.to && own.days.includes(WEEK.at(WEEK.indexOf(day) - 1));
      const opens = shown.findIndex((each, n) => n >= start && isOpen(each));
      const closes = shown.findIndex((each, n) => n >= opens && !isOpen(each));
      const window = parseWindow(own, timeZone);
      expect([openFrom(window, times[start]), closedFrom(window, times[opens], Infinity)]).toEqual([
        times[opens],
        times[closes],
      ]);
    };
    fc.assert(fc.property(given, fc.constantFrom(...changes), fc.nat(48 * 3), check), {
      seed: 17,
      numRuns: 1_000,
    });
  });
});

describe('jitter', () => {
  const delayOf = (id, terms = {}) =>
    firstStartOf({ id, dueAt: 0, terms: { jitter: HOUR, ...terms } });

  it('spreads 100,000 ids evenly', () => {
    const minutes = new Array(60).fill(0);
    for (let n = 0; n < 100_000; n++) minutes[Math.floor(delayOf(`digest:${n}`) / MINUTE)]++;
    expect(minutes.filter((count) => Math.abs(count / (100_000 / 60) - 1) < 0.1)).toHaveLength(60);
  });

  it('is the first six bytes of the SHA-256 of the id, so that no release or host differs', () => {
    expect(delayOf('abc')).toBe(Math.floor((0xba7816bf8f01 / 2 ** 48) * HOUR));
  });

  it('spreads from the opening of a window, and within it', () => {
    const window = parseWindow({ from: '09:00', to: '09:10' }, 'UTC');
    const minutes = Array.from(
      { length: 200 },
      (_, n) => Math.floor(delayOf(`${n}`, { window }) / MINUTE) - 540,
    );
    expect([...new Set(minutes)].sort()).toEqual([0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
  });
});
