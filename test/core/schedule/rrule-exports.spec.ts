// Rules as calendars export them: folded, with added and moved occurrences, and for whole days.
import { ruleInWords } from '../../../src/admin/page/lib/rule-words.js';
import {
  calendar,
  component,
  event,
  in2027,
  refusal,
  runs,
  stored,
  warning,
} from './calendar-text.js';
import { NEW_YORK } from './support.js';

const paris = (name: string, time: string) => `${name};TZID=Europe/Paris:2027${time}0000`;
const START = paris('DTSTART', '0112T09');
const RULE = 'RRULE:FREQ=DAILY;COUNT=3';
const [FIRST, SECOND, THIRD] = ['01-12T08', '01-13T08', '01-14T08'];
const WITHOUT_SECOND = `${START}\n${RULE}\nEXDATE:20270113T080000Z`;

describe('the lines of a rule', () => {
  const lines = [
    START,
    'DTEND;TZID=Europe/Paris:20270112T091500',
    RULE,
    'DESCRIPTION:Begin: 09:00 End: 09:15 RRULE:FREQ=HOURLY  EXDATE:20270114T080000Z END:VEVENT',
    'EXDATE;TZID="(UTC+01:00) Brussels, Copenhagen, Madrid, Paris":20270113T090000',
  ];
  const text = calendar(event(lines));

  it.each([' ', '\t'])('mean the same wherever they are folded with %j', (space) => {
    const places = [...text.matchAll(/(?<=.)(?=.)/g)].map(({ index }) => index);
    const folded = places.map((at) => `${text.slice(0, at)}\r\n${space}${text.slice(at)}`);
    folded.push(text.replace(/(?<=.)(?=.)/g, `\r\n${space}`));
    const indented = folded.map((each) => `\n${each.replace(/^(?=.)/gm, '    ')}\n  `);
    const results = [...folded, ...indented].map((each) => stored(each).rrule);
    expect([...new Set(results)]).toEqual([WITHOUT_SECOND]);
  });

  it.each([
    ['all but the first indented', ['SUMMARY:Standup', ...lines].join('\n      ')],
    ['ragged indentation', `${START}\n  ${RULE}\n     EXDATE:20270113T080000Z`],
    ['nested indentation', `BEGIN:VEVENT\n  SUMMARY:Standup\n  ${lines.join('\n  ')}\nEND:VEVENT`],
    ['an EXDATE after the event', calendar(event(START, RULE), 'EXDATE:20270113T080000Z')],
    ['empty lines', event(lines, 'RRULE:', 'EXRULE:', 'RDATE:', 'EXDATE;VALUE=DATE:')],
    ['a repeated rule', event(lines, RULE)],
    ['a last comma', `${WITHOUT_SECOND},`],
    ['ISO 8601 times', `${START}\n${RULE}\nEXDATE:2027-01-13T08:00:00.000Z`],
    ['a task in place of an event', calendar(component('VTODO', lines))],
    ['an older revision', calendar(event(START, RULE), event(lines, 'SEQUENCE:1'))],
  ])('are read with %s', (_, rrule) => {
    expect(stored(rrule).rrule).toBe(WITHOUT_SECOND);
  });

  it.each([
    ['FREQ=WEEKLY;DTSTART=20900102T110000Z;BYDAY=TU', 'T11'],
    ['RRULE:DTSTART=20900102T110000Z;FREQ=WEEKLY;BYDAY=TU', 'T11'],
    ['FREQ=WEEKLY;DTSTART=20900102T110000;TZID=America/New_York;BYDAY=TU', 'T16'],
    ['FREQ=WEEKLY;DTSTART;TZID=America/New_York:20900102T110000;BYDAY=TU', 'T16'],
    ['DTSTART;TZID=America/New_York:20900102T110000;FREQ=WEEKLY;BYDAY=TU', 'T16'],
  ])('may have the start inside the rule: %s', (rrule, hour) => {
    expect(runs(rrule, 2)).toEqual([`2090-01-03${hour}:00Z`, `2090-01-10${hour}:00Z`]);
  });

  it.each([
    ['BEGIN of "VEVENT" with no END', text.slice(0, text.indexOf('EXDATE;'))],
    ['BEGIN of "VALARM" with no END', event(START, RULE, 'BEGIN:VALARM', lines[4])],
    ['END of "VEVENT" with no BEGIN', `${START}\n${RULE}\nEND:VEVENT`],
    ['more than one DTSTART', `${START}\nFREQ=DAILY;DTSTART=20270112T080000Z`],
    ['is cancelled', event(lines, 'STATUS:CANCELLED')],
    ['is cancelled', calendar('METHOD:CANCEL', event(lines))],
    ['CALSCALE "Hebrew"', calendar('CALSCALE:Hebrew', event(lines))],
    ['an empty RRULE', `${START}\nRRULE:`],
    ['no RRULE and no RDATE', event(START)],
    ['the address of a calendar', 'webcal://example.com/team.ics'],
    ['lost its line breaks', calendar(event(START, RULE)).replace(/\r?\n/g, '\\n')],
    ['lost its line breaks', calendar(event(START, RULE)).replace(/\r?\n/g, ' ')],
    ['starts outside the years', 'DTSTART:00000101T000000Z\nRRULE:FREQ=DAILY'],
  ])('are refused: %s', (cause, rrule) => {
    expect(refusal(rrule)).toContain(cause);
  });

  it('give one occurrence for an exported event with an empty RRULE', () => {
    expect(runs(event(START, 'RRULE:'))).toEqual(in2027(FIRST));
  });
});

describe('a DTSTART that the rule does not match', () => {
  const FRIDAYS = 'RRULE:FREQ=WEEKLY;BYDAY=FR';
  const PAST = 'DTSTART:20261229T080000Z';

  it.each([[[START, FRIDAYS]], [[PAST, `${FRIDAYS};COUNT=5`]]])('has a warning: %j', (lines) => {
    expect(warning(event(lines))).toContain('does not match its RRULE');
  });

  it.each([
    ['it is added', event(START, FRIDAYS, paris('RDATE', '0112T09'))],
    ['it is past', event(PAST, FRIDAYS)],
    ['the text is no export', `${START}\n${FRIDAYS}`],
    ['another rule matches it', event(START, RULE)],
  ])('has no warning if %s', (_, rrule) => {
    expect(warning(rrule)).toBeUndefined();
  });
});

describe('an EXDATE that leaves out nothing', () => {
  it.each(['20270113T090000Z', '20270113T000000'])('has a warning at %s', (time) => {
    const rrule = `${START}\n${RULE}\nEXDATE:${time}`;
    expect(runs(rrule)).toEqual(in2027(FIRST, SECOND, THIRD));
    expect(warning(rrule)).toContain('the rule occurs at another time that day');
  });

  it.each([
    ['its day has no occurrence', `${WITHOUT_SECOND},20270120T090000Z`],
    ['it cancels an RDATE', `${WITHOUT_SECOND},20270114T120000Z\nRDATE:20270114T120000Z`],
  ])('has no warning if %s', (_, rrule) => {
    expect(warning(rrule)).toBeUndefined();
  });
});

describe('an RDATE', () => {
  it.each([
    [paris('RDATE', '0120T15'), ['01-20T14']],
    ['RDATE:20270120T150000', ['01-20T14']],
    ['RDATE:20270720T150000Z,20270120T150000Z', ['01-20T15', '07-20T15']],
    ['RDATE;VALUE=DATE:20270720', ['07-20T07']],
    [
      'RDATE;VALUE=PERIOD:20270120T150000Z/PT1H,20270121T150000Z/20270121T160000Z',
      ['01-20T15', '01-21T15'],
    ],
    [paris('RDATE', '0113T09'), []],
    ['RDATE:20270120T150000Z\nEXDATE:20270120T160000', []],
    ['RDATE:20270120T150000Z\nEXDATE;VALUE=DATE:20270120', []],
  ])('adds its times, beyond COUNT: %j', (line, added) => {
    expect(runs(`${START}\n${RULE}\n${line}`)).toEqual(in2027(FIRST, SECOND, THIRD, ...added));
  });

  it('may lie before DTSTART and after UNTIL', () => {
    const rrule = `${START}\nRRULE:FREQ=DAILY;UNTIL=20270112\nRDATE:20270105T090000,20270120T090000`;
    expect(runs(rrule)).toEqual(in2027('01-05T08', FIRST, '01-20T08'));
  });

  it('needs no RRULE', () => {
    const rrule = event(START, paris('RDATE', '0120T09'));
    expect(runs(rrule)).toEqual(in2027(FIRST, '01-20T08'));
    expect(ruleInWords(stored(rrule).rrule)).toBe('Once, on 2027-01-12 at 09:00, with 1 added');
  });

  it('is refused before the option `start`', () => {
    const start = '2027-01-12T08:00Z';
    expect(refusal(`${RULE}\nRDATE:20270105T090000Z`, { start })).toContain('RDATE before `start`');
  });
});

describe('an event with a RECURRENCE-ID', () => {
  const moved = (from: string, to: string, ...more: string[]) =>
    event(paris('RECURRENCE-ID', from), paris('DTSTART', to), more);
  const series = (...overrides: string[]) => calendar(overrides, event(START, RULE));

  it.each([
    ['later', series(moved('0113T09', '0120T15')), [FIRST, THIRD, '01-20T14']],
    ['before the start', series(moved('0112T09', '0111T09')), ['01-11T08', SECOND, THIRD]],
    ['onto another', series(moved('0113T09', '0114T09')), [FIRST, THIRD]],
    [
      'to where another was',
      series(moved('0112T09', '0113T09'), moved('0113T09', '0113T15')),
      [SECOND, '01-13T14', THIRD],
    ],
    ['away, if cancelled', series(moved('0113T09', '0113T15', 'STATUS:CANCELLED')), [FIRST, THIRD]],
    [
      'as its latest revision says',
      series(moved('0113T09', '0113T15', 'SEQUENCE:10'), moved('0113T09', '0113T16', 'SEQUENCE:9')),
      [FIRST, '01-13T14', THIRD],
    ],
    ...[
      'RECURRENCE-ID:20270113T080000Z',
      'RECURRENCE-ID;VALUE=DATE:20270113',
      paris('RECURRENCE-ID', '0113T00'),
    ].map((id) => [
      `that ${id} names`,
      series(event(id, paris('DTSTART', '0113T15'))),
      [FIRST, '01-13T14', THIRD],
    ]),
    [
      'that an RDATE added',
      calendar(event(START, RULE, paris('RDATE', '0113T12')), moved('0113T12', '0113T15')),
      [FIRST, SECOND, '01-13T14', THIRD],
    ],
    [
      'onto a day that is left out',
      calendar(event(START, RULE, 'EXDATE;VALUE=DATE:20270114'), moved('0113T09', '0114T15')),
      [FIRST, '01-14T14'],
    ],
    [
      'that the rule has lost',
      series(moved('0120T09', '0120T15'), moved('0121T09', '0121T09')),
      [FIRST, SECOND, THIRD, '01-20T14', '01-21T08'],
    ],
  ] as [string, string, string[]][])('moves an occurrence %s', (_, rrule, times) => {
    expect(runs(rrule)).toEqual(in2027(...times));
    // What is stored can be stored again.
    const schedule = stored(rrule);
    const { start, timeZone } = schedule;
    expect(stored(schedule.rrule!, { start, timeZone })).toEqual(schedule);
  });

  it('moves an occurrence whose time the clocks skip', () => {
    const rrule = calendar(event(paris('DTSTART', '0327T02'), RULE), moved('0328T02', '0328T12'));
    expect(runs(rrule)).toEqual(in2027('03-27T01', '03-28T10', '03-29T00'));
  });

  it('gives way to an EXDATE only in a later revision of the event', () => {
    const revised = (sequence: number) =>
      calendar(
        event(START, RULE, paris('EXDATE', '0113T09'), `SEQUENCE:${sequence}`),
        moved('0113T09', '0113T15', 'SEQUENCE:1'),
      );
    expect(runs(revised(2))).toEqual(in2027(FIRST, THIRD));
    expect(refusal(revised(1))).toContain('by EXDATE, but also has it as a RECURRENCE-ID');
  });

  it('changes nothing if it keeps the time', () => {
    const rrule = series(moved('0113T09', '0113T09', 'SUMMARY:With cake', RULE));
    expect(stored(rrule).rrule).toBe(`${START}\n${RULE}`);
  });

  it.each([
    ['not the event whose occurrence it changes', moved('0113T09', '0113T15')],
    ['several events', series(moved('0113T09', '0113T15').replace('standup', 'lunch'))],
    ['in two ways', series(moved('0113T09', '0113T15'), moved('0113T09', '0113T16'))],
    ['not the time of an occurrence', series(moved('0113T10', '0113T15'))],
    ['with RANGE', series(moved('0113T09', '0113T15').replace('-ID', '-ID;RANGE=THISANDFUTURE'))],
    ['with an RRULE', series(moved('0113T09', '0113T15', 'RRULE:FREQ=WEEKLY'))],
  ])('is refused: %s', (cause, rrule) => {
    expect(refusal(rrule)).toContain(cause);
  });
});

describe('an all-day event', () => {
  const ALL_DAY = 'DTSTART;VALUE=DATE:20900217';
  const daysOf = (rrule: string, timeZone: string) =>
    runs(rrule, 9, { timeZone }).map((time) =>
      Number(new Date(time!).toLocaleString('en', { timeZone, day: 'numeric' })),
    );

  describe.each(['UTC', 'Europe/Oslo', NEW_YORK])('in %s', (zone) => {
    it.each([
      'EXDATE;TZID=Europe/Oslo:20900218T000000',
      'EXDATE;TZID=Asia/Tokyo:20900218T090000',
      'EXDATE:20900218T000000',
      'EXDATE:20900218T000000Z',
      'EXDATE:20900218T050000Z',
    ])('leaves out the day of %s', (line) => {
      expect(daysOf(`${ALL_DAY}\n${RULE}\n${line}`, zone)).toEqual([17, 19]);
    });

    it.each(['20900218', '20900218T000000Z', '20900218T235959Z', '20900219T045959Z'])(
      'ends on 18 February with UNTIL=%s',
      (until) => {
        expect(daysOf(`${ALL_DAY}\nRRULE:FREQ=DAILY;UNTIL=${until}`, zone)).toEqual([17, 18]);
      },
    );

    it('adds and moves days', () => {
      const rrule = calendar(
        event(ALL_DAY, RULE, 'RDATE;TZID=Europe/Oslo:20900225T000000'),
        event('RECURRENCE-ID;TZID=Europe/Oslo:20900218T000000', 'DTSTART;VALUE=DATE:20900221'),
      );
      expect(daysOf(rrule, zone)).toEqual([17, 19, 21, 25]);
    });
  });

  it.each([
    [
      [RULE, 'EXDATE:20900217T230000Z'],
      [17, 19],
    ],
    [['RRULE:FREQ=DAILY;UNTIL=20900217T230000Z'], [17, 18]],
  ])('reads an evening in UTC as midnight only if a known zone says so: %j', (lines, days) => {
    const rrule = event(ALL_DAY, lines);
    const zone = component('VTIMEZONE', 'TZID:Oslo', component('STANDARD', 'TZOFFSETTO:+0100'));
    expect(daysOf(rrule, 'Europe/Oslo')).toEqual(days);
    expect(daysOf(calendar(zone, rrule), 'UTC')).toEqual(days);
    expect(refusal(rrule)).toContain('could mean either of two days');
  });

  it('may end on an evening in UTC, if the next day has no occurrence', () => {
    const rrule = `${ALL_DAY}\nRRULE:FREQ=DAILY;INTERVAL=2;UNTIL=20900219T230000Z`;
    expect(daysOf(rrule, 'UTC')).toEqual([17, 19]);
  });
});
