// Compares rules with an independent implementation: Python's dateutil, with zoneinfo.
import fc from 'fast-check';
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { parseRrule, rruleAfter } from '../../../src/core/schedule/rrule/rrule.js';
import { DAY, iso, NEW_YORK } from './support.js';

const python = ['python3', '/usr/bin/python3'].find(
  (name) => spawnSync(name, ['-c', 'import dateutil, zoneinfo']).status === 0,
);
if (!python && process.env.CI) throw new Error('These tests need Python 3.9 with dateutil.');
if (!python) console.warn('Skipped: these tests need Python 3.9 with dateutil.');
const withPython = python ? describe : describe.skip;

function ours({ rule, start, zone }, upTo) {
  const times = [];
  try {
    const { rrule } = parseRrule(`DTSTART;TZID=${zone}:${start}\nRRULE:${rule}`, {}, 0);
    for (let time = -1e12; (time = rruleAfter(rrule, time)) <= upTo;) times.push(time);
  } catch (error) {
    if (!error.message.includes('never occurs')) throw error;
  }
  return times;
}

/** Returns how many occurrences it compared. */
function compare(cases) {
  const script = fileURLToPath(new URL('rrule-reference.py', import.meta.url));
  const input = JSON.stringify(cases);
  const { stdout, stderr } = spawnSync(python, [script], { input, maxBuffer: 1e8 });
  expect(String(stderr)).toBe('');
  let compared = 0;
  const differing = JSON.parse(String(stdout)).flatMap(([times, upTo], index) => {
    const [found, wanted] = [ours(cases[index], upTo), times.filter((time) => time <= upTo)];
    compared += wanted.length;
    const at = [...wanted, undefined].findIndex((time, n) => time !== found[n]);
    return at < 0
      ? []
      : { ...cases[index], found: iso(found[at] ?? null), wanted: iso(wanted[at] ?? null) };
  });
  expect(differing.slice(0, 5)).toEqual([]);
  return compared;
}

const ALL_WEEK = 'BYDAY=SU,MO,TU,WE,TH,FR,SA';
/** The rules of the examples in RFC 5545, section 3.8.5.3, by the day on which they start at 09:00. */
const EXAMPLES = {
  19970902: [
    ...[
      'DAILY;COUNT=10',
      'DAILY;UNTIL=19971224T000000Z',
      'DAILY;INTERVAL=2',
      'DAILY;INTERVAL=10;COUNT=5',
    ],
    ...['WEEKLY;COUNT=10', 'WEEKLY;UNTIL=19971224T000000Z', 'WEEKLY;INTERVAL=2;WKST=SU'],
    ...['WEEKLY;UNTIL=19971007T000000Z;WKST=SU;BYDAY=TU,TH', 'WEEKLY;COUNT=10;WKST=SU;BYDAY=TU,TH'],
    ...['WEEKLY;INTERVAL=2;COUNT=8;WKST=SU;BYDAY=TU,TH', 'MONTHLY;COUNT=10;BYMONTHDAY=2,15'],
    ...['MONTHLY;INTERVAL=2;BYDAY=TU', 'MONTHLY;BYDAY=FR;BYMONTHDAY=13'],
    ...['HOURLY;INTERVAL=3;UNTIL=19970902T170000Z', 'MINUTELY;INTERVAL=15;COUNT=6'],
    ...['MINUTELY;INTERVAL=90;COUNT=4', 'DAILY;BYHOUR=9,10,11,12,13,14,15,16;BYMINUTE=0,20,40'],
    'MINUTELY;INTERVAL=20;BYHOUR=9,10,11,12,13,14,15,16',
  ],
  19980101: [
    `YEARLY;UNTIL=20000131T140000Z;BYMONTH=1;${ALL_WEEK}`,
    'DAILY;UNTIL=20000131T140000Z;BYMONTH=1',
  ],
  19970901: ['WEEKLY;INTERVAL=2;UNTIL=19971224T000000Z;WKST=SU;BYDAY=MO,WE,FR'],
  19970905: ['MONTHLY;COUNT=10;BYDAY=1FR', 'MONTHLY;UNTIL=19971224T000000Z;BYDAY=1FR'],
  19970907: ['MONTHLY;INTERVAL=2;COUNT=10;BYDAY=1SU,-1SU'],
  19970922: ['MONTHLY;COUNT=6;BYDAY=-2MO'],
  19970928: ['MONTHLY;BYMONTHDAY=-3'],
  19970930: ['MONTHLY;COUNT=10;BYMONTHDAY=1,-1'],
  19970910: ['MONTHLY;INTERVAL=18;COUNT=10;BYMONTHDAY=10,11,12,13,14,15'],
  19970610: ['YEARLY;COUNT=10;BYMONTH=6,7'],
  19970310: ['YEARLY;INTERVAL=2;COUNT=10;BYMONTH=1,2,3'],
  19970101: ['YEARLY;INTERVAL=3;COUNT=10;BYYEARDAY=1,100,200'],
  19970519: ['YEARLY;BYDAY=20MO'],
  19970512: ['YEARLY;BYWEEKNO=20;BYDAY=MO'],
  19970313: ['YEARLY;BYMONTH=3;BYDAY=TH'],
  19970605: ['YEARLY;BYDAY=TH;BYMONTH=6,7,8'],
  19970913: ['MONTHLY;BYDAY=SA;BYMONTHDAY=7,8,9,10,11,12,13'],
  19961105: ['YEARLY;INTERVAL=4;BYMONTH=11;BYDAY=TU;BYMONTHDAY=2,3,4,5,6,7,8'],
  19970904: ['MONTHLY;COUNT=3;BYDAY=TU,WE,TH;BYSETPOS=3'],
  19970929: ['MONTHLY;BYDAY=MO,TU,WE,TH,FR;BYSETPOS=-2'],
  19970805: ['MO', 'SU'].map((day) => `WEEKLY;INTERVAL=2;COUNT=4;BYDAY=TU,SU;WKST=${day}`),
  20070115: ['MONTHLY;BYMONTHDAY=15,30;COUNT=5'],
};

/** Midnight before a change of the clocks. Lord Howe's is by half an hour, and Santiago's at midnight. */
const CHANGES = [
  ...['2024-03-10', '2024-11-03'].map((day) => [NEW_YORK, day]),
  ...['2024-03-31', '2024-10-27'].map((day) => ['Europe/Paris', day]),
  ...['2024-04-07', '2024-10-06'].map((day) => ['Australia/Lord_Howe', day]),
  ['America/Santiago', '2023-09-03'],
  ['Asia/Kolkata', '2023-12-31'],
];
const WEEKDAYS = ['MO', 'TU', 'WE', 'TH', 'FR', 'SA', 'SU'];

const range = (min, max) => fc.integer({ min, max });
const signed = (max) => fc.tuple(range(1, max), fc.boolean()).map(([n, back]) => (back ? -n : n));
const sometimes = (one, inSo) =>
  fc.oneof({ arbitrary: one, weight: 1 }, { arbitrary: fc.constant(''), weight: inSo - 1 });
const some = (one, inSo = 5) =>
  sometimes(fc.uniqueArray(one, { minLength: 1, maxLength: 4 }).map(String), inSo);

function caseOf(FREQ, count, years) {
  const weekday = fc.constantFrom(...WEEKDAYS);
  const numbered = fc.tuple(signed(4), weekday).map((parts) => parts.join(''));
  const [isLong, isShort] = [/MONTH|YEAR/.test(FREQ), /HOUR|MINUTE|SECOND/.test(FREQ)];
  const parts = fc.record({
    INTERVAL: sometimes(range(1, isShort ? 200 : 5), 2),
    WKST: sometimes(weekday, 3),
    COUNT: sometimes(range(1, 30), 5),
    // dateutil takes a list of both kinds to mean the days that are in both.
    BYDAY: isLong ? fc.oneof(some(weekday, 2), some(numbered, 2)) : some(weekday, 3),
    BYMONTH: some(range(1, 12)),
    BYMONTHDAY: some(signed(31)),
    BYYEARDAY: some(signed(366), 12),
    // dateutil miscounts the weeks of the years on either side.
    BYWEEKNO: FREQ === 'YEARLY' ? some(fc.oneof(range(1, 51), range(-51, -1)), 4) : fc.constant(''),
    BYHOUR: some(fc.oneof(range(0, 3), range(0, 23)), 3),
    BYMINUTE: some(range(0, 59), 4),
    BYSECOND: some(range(0, 59), 8),
    BYSETPOS: some(signed(isShort ? 1 : 4)),
  });
  const hoursBefore = fc.oneof(range(-3, 0), range(0, 24 * 9));
  return fc
    .tuple(parts, fc.constantFrom(...CHANGES), hoursBefore, range(0, 3599))
    .map(([own, [zone, day], hours, seconds]) => {
      let wall = Date.parse(day) - (hours * 3600 - seconds) * 1000;
      if (/\d/.test(own.BYDAY)) own.BYWEEKNO = '';
      if (own.BYWEEKNO) {
        // dateutil takes a week with no days to mean all of them, and counts the days around New
        // Year in their calendar year. The tests of the parts of a rule have those cases.
        if (!own.BYMONTHDAY && !own.BYYEARDAY) own.BYDAY ||= 'WE';
        if (own.INTERVAL || own.BYSETPOS)
          own.BYWEEKNO = own.BYWEEKNO.replace(/(?<![\d-])1\b|-1\b|-51/g, '2');
      }
      // A yearly rule with only days of the month is refused as ambiguous.
      if (FREQ === 'YEARLY' && own.BYMONTHDAY && !own.BYDAY) own.BYMONTH ||= '1,2,7,12';
      // In the first week, dateutil counts positions from the start. The standard uses the whole
      // week.
      const weekStart = WEEKDAYS.indexOf(own.WKST || 'MO');
      if (FREQ === 'WEEKLY' && own.BYSETPOS)
        wall -= ((new Date(wall).getUTCDay() + 13 - weekStart) % 7) * DAY;
      const rule = Object.entries({ FREQ, ...own }).filter(([, value]) => value !== '');
      const start = new Date(wall).toISOString().slice(0, 19).replace(/[-:]/g, '');
      return { rule: rule.map((part) => part.join('=')).join(';'), start, zone, count, years };
    });
}

withPython('a rule occurs when dateutil says', () => {
  it('in the examples of RFC 5545', () => {
    const cases = Object.entries(EXAMPLES).flatMap(([day, rules]) =>
      rules.map((rule) => ({
        rule: `FREQ=${rule}`,
        start: `${day}T090000`,
        zone: NEW_YORK,
        count: 120,
        years: 28,
      })),
    );
    expect(compare(cases)).toBeGreaterThan(1_500);
  });

  it.each([
    ['YEARLY', 600, 9],
    ['MONTHLY', 600, 5],
    ['WEEKLY', 400, 2],
    ['DAILY', 400, 1],
    ['HOURLY', 200, 1],
    ['MINUTELY', 60, 1],
    ['SECONDLY', 8, 1],
  ])('in seeded %s rules, across changes of the clocks', (frequency, numRuns, years) => {
    const cases = fc.sample(caseOf(frequency, 25, years), { seed: 5545, numRuns, unbiased: true });
    expect(compare(cases)).toBeGreaterThan(5 * numRuns);
  });
});
