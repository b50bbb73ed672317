// The parts of a rule (RFC 5545, section 3.3.10), and rules that are very large.
import { ruleInWords } from '../../../src/admin/page/lib/rule-words.js';
import { in2027, refusal, runs, stored } from './calendar-text.js';
import { at, DAY, iso } from './support.js';

const from = (start: string, rule: string) => `DTSTART:${start}\nRRULE:FREQ=${rule}`;
const START = '20270112T090000Z';
const dates = (rrule: string, count: number) => runs(rrule, count).map((run) => run!.slice(0, 10));

describe('the parts of a rule', () => {
  it('take the weekday for BYWEEKNO from DTSTART', () => {
    const rrule = from('20400516T090000Z', 'YEARLY;BYWEEKNO=20');
    expect(dates(rrule, 3)).toEqual(['2040-05-16', '2041-05-15', '2042-05-14']);
  });

  // Week 1 of 2030 begins on 31 December 2029, and that of 2032 on 29 December 2031.
  it.each([
    ['20280103', 'INTERVAL=2;BYWEEKNO=1;BYDAY=MO', ['2028-01-03', '2029-12-31', '2031-12-29']],
    ['20291231', 'INTERVAL=2;BYWEEKNO=1', ['2029-12-31', '2031-12-29', '2034-01-02']],
    ['20280101', 'INTERVAL=2;BYWEEKNO=2;BYDAY=MO', ['2028-01-10', '2030-01-07', '2032-01-05']],
    ['20290101', 'BYWEEKNO=1;BYDAY=MO,FR;BYSETPOS=1', ['2029-01-01', '2029-12-31', '2030-12-30']],
  ])('count a week in the year that numbers it, from %s: %s', (start, rule, expected) => {
    expect(dates(from(start, `YEARLY;${rule}`), 3)).toEqual(expected);
  });

  it.each([
    'DAILY;BYSECOND=0,60',
    'DAILY;RSCALE=GREGORIAN;SKIP=OMIT',
    'DAILY;COUNT=2;X-EVOLUTION-ENDDATE=20270113T090000Z',
    'DAILY;UNTIL=2027-01-13T09:00:00Z',
  ])('may be %s', (rule) => {
    expect(runs(from(START, rule), 2)).toEqual(in2027('01-12T09', '01-13T09'));
  });

  it('end a rule whose INTERVAL reaches past every date', () => {
    for (const unit of ['YEARLY', 'MONTHLY', 'WEEKLY', 'DAILY']) {
      expect(runs(from(START, `${unit};INTERVAL=999999999`))).toEqual(in2027('01-12T09'));
    }
  });

  it.each([
    ['one month or every month. Add BYMONTH=1', from(START, 'YEARLY;BYMONTHDAY=12')],
    ['calendars ignore BYHOUR', from('20270112', 'DAILY;BYHOUR=9')],
    ['leap second', from(START, 'MINUTELY;BYSECOND=60')],
    ['"BYHOUR=1 2". Put commas', from(START, 'DAILY;BYHOUR=1 2')],
    ['"SKIP", which is not supported', from(START, 'MONTHLY;RSCALE=GREGORIAN;SKIP=BACKWARD')],
    ['UNTIL "20270112T240000Z", which is not a date', from(START, 'DAILY;UNTIL=20270112T240000Z')],
  ])('are refused: %s', (cause, rrule) => {
    expect(refusal(rrule)).toContain(cause);
  });
});

describe('a very large rule', () => {
  const upTo = (count: number, first = 0) => Array.from({ length: count }, (_, n) => n + first);
  const daily = (count: number, format: (text: string) => string) =>
    upTo(count).map((n) => format(iso(at('2027-01-12T09:00Z') + n * DAY)!.replace(/[-:Z]/g, '')));

  it('may have 50,000 semicolons', () => {
    const rrule = from(START, `DAILY${';'.repeat(50_000)}COUNT=1`);
    expect(runs(rrule)).toEqual(in2027('01-12T09'));
  });

  it.each(['DAILY', 'WEEKLY'])('may be %s with every BYSETPOS and a huge COUNT', (unit) => {
    const positions = [...upTo(366, 1), ...upTo(366, -366)];
    const parts = `BYHOUR=${upTo(24)};BYMINUTE=${upTo(60)};BYSETPOS=${positions};COUNT=999999999`;
    expect(runs(from(START, `${unit};${parts}`), 2)).toEqual([
      '2027-01-12T17:54Z',
      '2027-01-12T17:55Z',
    ]);
  });

  it.each([
    ['dates', (time: string) => time.slice(0, 8)],
    ['times', (time: string) => `${time}00`],
  ])('may leave out 4,000 %s', (_, format) => {
    const rrule = `${from(START, 'DAILY')}\nEXDATE:${daily(4000, format)}`;
    expect(runs(rrule, 1)).toEqual(['2037-12-25T09:00Z']);
    const text = stored(rrule).rrule!;
    expect(stored(text).rrule).toBe(text);
    expect(ruleInWords(text)).toBe('Every day, at 09:00, with 4000 left out');
  });

  it.each([
    ['too many times', `RDATE:${daily(7000, (time) => time.slice(0, 8))}`],
    ['is too long', `DESCRIPTION:${'x'.repeat(100_000)}`],
    [
      'over 10 time zones',
      upTo(11, 1)
        .map((n) => `EXDATE;TZID=Etc/GMT+${n}:20270113T090000`)
        .join('\n'),
    ],
  ])('is refused: %s', (cause, lines) => {
    expect(refusal(`${from(START, 'DAILY')}\n${lines}`)).toContain(cause);
  });
});
