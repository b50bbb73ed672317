import { ruleInWords } from '../../../src/admin/page/lib/rule-words.js';
import { firstRuns, NEW_YORK, refusalOf, scheduleOf } from './support.js';

const NOW = '2027-01-01T00:00Z';
const START = 'DTSTART;TZID=Europe/Paris:20270112T090000';
const RULE = 'RRULE:FREQ=MONTHLY;BYDAY=2TU';
const runs = (rrule, count = 4, more = {}) => firstRuns({ rrule, ...more }, NOW, count);

const EXPORTED = [
  ...['BEGIN:VCALENDAR', 'VERSION:2.0', 'BEGIN:VTIMEZONE', 'TZID:Europe/Paris', 'BEGIN:DAYLIGHT'],
  ...[
    'DTSTART:19700329T020000',
    'RRULE:FREQ=YEARLY;BYMONTH=3;BYDAY=-1SU',
    'END:DAYLIGHT',
    'END:VTIMEZONE',
  ],
  ...['BEGIN:VEVENT', START, RULE, 'ORGANIZER;CN="Sales: Europe":mailto:sales@shop.example'],
  ...['BEGIN:VALARM', 'TRIGGER:-PT10M', 'END:VALARM', 'END:VEVENT', 'END:VCALENDAR', ''],
].join('\r\n');

describe('a rule', () => {
  it.each<[string, string, object?]>([
    ['CRLF', `${START}\r\n${RULE}\r\n`],
    [
      'folded lines',
      `DTSTART;TZID=Europe/Pa\r\n ris:20270112T090000\r\nRRULE:FREQ=MON\r\n\tTHLY;\r\n BYDAY=2TU`,
    ],
    ['small letters', `${START}\n${RULE}`.toLowerCase()],
    ['indented lines', `\n  ${RULE};\n  ${START}\n`],
    ['a quoted zone', `DTSTART;VALUE=DATE-TIME;TZID="Europe/Paris":20270112T090000\n${RULE}`],
    ['a whole calendar', EXPORTED],
    ['no zone', `DTSTART:20270112T090000\n${RULE}`, { timeZone: 'Europe/Paris' }],
    ['a start in UTC', `DTSTART:20270112T080000Z\n${RULE}`, { timeZone: 'Europe/Paris' }],
    ['no DTSTART', RULE, { start: '2027-01-12T09:00', timeZone: 'Europe/Paris' }],
    ['no name', 'FREQ=MONTHLY; BYDAY=2TU', { start: '2027-01-12T09:00[Europe/Paris]' }],
  ])('is the same with %s', (_, rrule, more = {}) => {
    expect(scheduleOf({ rrule, ...more }, NOW).rrule).toBe(`${START}\n${RULE}`);
    expect(runs(rrule, 4, more)).toEqual(
      ['01-12T08', '02-09T08', '03-09T08', '04-13T07'].map((t) => `2027-${t}:00Z`),
    );
  });

  it('leaves out each EXDATE, which still counts towards COUNT', () => {
    const lines = [
      `${START}\nRRULE:FREQ=DAILY;COUNT=7`,
      'EXDATE;TZID=Europe/Paris:20270112T090000,20270113T090000',
      'EXDATE:20270114T080000Z\nEXDATE;VALUE=DATE:20270116\nEXDATE:20270117T090000',
    ];
    expect(runs(lines.join('\n'), 9)).toEqual(['2027-01-15T08:00Z', '2027-01-18T08:00Z']);
  });

  it.each([
    ['20270113T080000Z', 2],
    ['20270113T075959Z', 1],
    ['20270113T090000', 2],
    ['20270113', 2],
  ])('ends with UNTIL=%s, which is included', (until, count) => {
    expect(runs(`${START}\nRRULE:FREQ=DAILY;UNTIL=${until}`)).toHaveLength(count);
  });

  it('of whole days occurs at midnight in its zone', () => {
    const rrule = 'DTSTART;VALUE=DATE:20240229\nRRULE:FREQ=YEARLY';
    expect(runs(rrule, 2, { timeZone: NEW_YORK })).toEqual([
      '2028-02-29T05:00Z',
      '2032-02-29T05:00Z',
    ]);
  });

  it.each(['2027-03-13T02:30', '2027-11-06T01:30'])(
    'handles a clock change as `every` does, from %s',
    (start) => {
      const place = { start, timeZone: NEW_YORK };
      expect(runs('FREQ=DAILY', 3, place)).toEqual(firstRuns({ every: '1 day', ...place }, NOW, 3));
    },
  );

  it('goes straight to now from a start that is billions of occurrences back', () => {
    const rrule = 'DTSTART:19000101T000003Z\nRRULE:FREQ=SECONDLY;INTERVAL=30;COUNT=999999999';
    expect(runs(rrule, 2)).toEqual(['2026-12-31T23:59:03Z', '2026-12-31T23:59:33Z']);
    expect(runs('DTSTART:19900101T000000Z\nRRULE:FREQ=DAILY;COUNT=5')).toEqual([]);
  });

  it('numbers the weeks at the turn of a year as ISO 8601 does', () => {
    const weeks = (n) =>
      runs(`DTSTART:20270101T000000Z\nRRULE:FREQ=YEARLY;BYWEEKNO=${n};BYDAY=SA`, 2);
    expect(weeks(53)).toEqual(['2027-01-02T00:00Z', '2033-01-01T00:00Z']);
    expect(weeks(-53)).toEqual(['2032-01-03T00:00Z', '2037-01-03T00:00Z']);
  });

  it.each([
    ...[
      'YEARLY;BYMONTH=2;BYMONTHDAY=30',
      'SECONDLY;BYMONTH=2;BYMONTHDAY=30',
      'DAILY;INTERVAL=7;BYDAY=MO',
    ],
    ...[
      'SECONDLY;INTERVAL=2;BYSECOND=1',
      'WEEKLY;BYSETPOS=2',
      'DAILY;BYSETPOS=2',
      'DAILY;UNTIL=20200101',
    ],
  ])('that never occurs is refused: %s', (rule) => {
    expect(refusalOf(() => runs(`${START}\nRRULE:FREQ=${rule}`))).toContain('`rrule` never occurs');
  });

  it.each<[string, any, object?]>([
    ['"Paris", which is not a known time zone', `DTSTART;TZID=Paris:20270112T090000\n${RULE}`],
    ['"EXRULE", which is not supported', `${START}\n${RULE}\nEXRULE:FREQ=YEARLY`],
    ['"EXDAT", which is not supported', `${START}\n${RULE}\nEXDAT:20270113T080000Z`],
    ['"RSCALE", which is not supported', `${START}\n${RULE};RSCALE=HEBREW`],
    ['several events', EXPORTED + EXPORTED],
    ['more than one RRULE', `${START}\n${RULE}\nRRULE:FREQ=YEARLY`],
    ['has no RRULE', START],
    ['has no RRULE', ''],
    ['has no DTSTART', RULE],
    ['has no FREQ', `${START}\nRRULE:BYDAY=MO`],
    ['both COUNT and UNTIL', `${START}\n${RULE};COUNT=2;UNTIL=20300101`],
    ['INTERVAL="0"', `${START}\n${RULE};INTERVAL=0`],
    ['BYHOUR="24"', `${START}\n${RULE};BYHOUR=24`],
    ['numbers a day in BYDAY', `${START}\nRRULE:FREQ=WEEKLY;BYDAY=2TU`],
    ['DTSTART "20270230", which is not a date', `DTSTART:20270230\n${RULE}`],
    ['a line that cannot be read', 'every second Tuesday'],
    ['is not text', {}],
    ['`start` is given too', `${START}\n${RULE}`, { start: NOW }],
    ['is in Europe/Paris, and `timeZone` is UTC', `${START}\n${RULE}`, { timeZone: 'UTC' }],
    ['`cron` and `rrule` cannot be combined', RULE, { cron: '@daily' }],
  ])('is refused with an error that names the cause: %s', (cause, rrule, more = {}) => {
    expect(refusalOf(() => runs(rrule, 1, more))).toContain(cause);
  });

  it.each([
    ['MONTHLY;BYDAY=2TU', 'Every month, on the 2nd Tuesday, at 09:00'],
    ['WEEKLY;INTERVAL=2;COUNT=3', 'Every 2 weeks, on Tuesday, at 09:00, 3 times'],
    ['YEARLY;UNTIL=20300101', 'Every year, on the 12th of January, at 09:00, until 2030-01-01'],
    ['HOURLY;BYMONTH=3;BYMINUTE=5', 'Every hour, in March, at minute 5'],
    [
      'MONTHLY;BYDAY=MO,FR;BYSETPOS=-1',
      'Every month, on Monday and Friday, at 09:00, only the last of these in each month',
    ],
  ])('is described in words: %s', (rule, words) => {
    expect(ruleInWords(scheduleOf({ rrule: `${START}\nRRULE:FREQ=${rule}` }, NOW).rrule)).toBe(
      words,
    );
  });
});
