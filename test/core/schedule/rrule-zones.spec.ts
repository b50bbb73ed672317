// The ways in which exports name a time zone.
import { WINDOWS_ZONES } from '../../../src/core/schedule/rrule/windows-zones.js';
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

const RULE = 'RRULE:FREQ=MONTHLY;INTERVAL=6';
const FLOATING = 'DTSTART:20270112T090000';
const IN_UTC = 'DTSTART:20270112T080000Z';
const eventIn = (tzid: string) => event(`DTSTART;TZID=${tzid}:20270112T090000`, RULE);

const observance = (name: string, hour: string, from: string, to: string, days?: string) =>
  component(name, `DTSTART:16010101T${hour}0000`, `TZOFFSETFROM:${from}`, `TZOFFSETTO:${to}`, [
    ...(days ? [`RRULE:FREQ=YEARLY;${days}`] : []),
  ]);
const european = (autumnHour = '03') => [
  observance('STANDARD', autumnHour, '+0200', '+0100', 'BYDAY=-1SU;BYMONTH=10'),
  observance('DAYLIGHT', '02', '+0100', '+0200', 'BYDAY=-1SU;BYMONTH=3'),
];
const AMERICAN = [
  observance('STANDARD', '02', '-0400', '-0500', 'BYDAY=1SU;BYMONTH=11'),
  observance('DAYLIGHT', '02', '-0500', '-0400', 'BYDAY=2SU;BYMONTH=3'),
];
const BRITISH = [
  observance('STANDARD', '02', '+0100', '+0000', 'BYDAY=-1SU;BYMONTH=10'),
  observance('DAYLIGHT', '01', '+0000', '+0100', 'BYDAY=-1SU;BYMONTH=3'),
];
const OLD_AMERICAN = [
  observance('STANDARD', '02', '-0400', '-0500', 'BYDAY=-1SU;BYMONTH=10'),
  observance('DAYLIGHT', '02', '-0500', '-0400', 'BYDAY=1SU;BYMONTH=4'),
];
const definition = (tzid: string, lines: string[] = []) =>
  component('VTIMEZONE', `TZID:${tzid.replaceAll(',', '\\,')}`, lines);
const defined = (tzid: string, lines: string[]) =>
  calendar(definition(tzid, lines), eventIn(`"${tzid}"`));

describe('a TZID', () => {
  it.each([
    ['W. Europe Standard Time', 'Europe/Berlin'],
    ['"eastern standard time"', NEW_YORK],
    ['GMT Standard Time', 'Europe/London'],
    ['Central Standard Time (Mexico)', 'America/Mexico_City'],
    ['Russia Time Zone 3', 'Europe/Samara'],
    ['UTC-11', 'Etc/GMT+11'],
    ['"(UTC-05:00) Eastern Time (US & Canada)"', NEW_YORK],
    ['(UTC+01:00) Amsterdam, Berlin, Bern, Rome, Stockholm, Vienna', 'Europe/Berlin'],
    ['"(GMT-07:00) Chihuahua, La Paz, Mazatlan"', 'America/Mazatlan'],
    ['US-Eastern', 'US/Eastern'],
    ['/Europe/Stockholm', 'Europe/Stockholm'],
    ['/mozilla.org/20070129_1/America/New_York', NEW_YORK],
    ['/freeassociation.sourceforge.net/Tzfile/America/Argentina/Salta', 'America/Argentina/Salta'],
    ['tzone://Microsoft/Utc', 'UTC'],
  ])('%s is %s', (tzid, zone) => {
    expect(stored(eventIn(tzid)).rrule).toBe(`DTSTART;TZID=${zone}:20270112T090000\n${RULE}`);
  });

  it('of Windows always stands for a zone that is known here', () => {
    const zones = Object.values(WINDOWS_ZONES);
    expect(zones.map((zone) => stored(eventIn(zone)).timeZone)).toEqual(zones);
  });

  it('of Windows gives way to a `timeZone` with the same clocks', () => {
    const rrule = eventIn('W. Europe Standard Time');
    expect(stored(rrule, { timeZone: 'Europe/Rome' }).timeZone).toBe('Europe/Rome');
    expect(refusal(rrule, { timeZone: 'Africa/Lagos' })).toContain('is in Europe/Berlin');
  });

  it.each([
    ['"Customized Time Zone", which is not a known', eventIn('Customized Time Zone')],
    ['is an offset', eventIn('UTC+11')],
    ['is an abbreviation', eventIn('CST')],
    ['VTIMEZONE matches no known time zone', defined('Custom', OLD_AMERICAN)],
    ['VTIMEZONE matches no known time zone', defined('Custom', [])],
    ['both in "Europe/Paris" and', `DTSTART;TZID=Europe/Paris:20270112T090000Z\n${RULE}`],
  ])('is refused: %s', (cause, rrule) => {
    expect(refusal(rrule)).toContain(cause);
  });
});

describe('a VTIMEZONE', () => {
  const ended = OLD_AMERICAN.map((part) => part.replace('YEARLY', 'YEARLY;UNTIL=20061029T060000Z'));

  it.each([
    ['Customized Time Zone', AMERICAN, NEW_YORK],
    ['With its history', [...ended, ...AMERICAN], NEW_YORK],
    ['Amsterdam, Berlin, Bern', european(), 'Europe/Berlin'],
    ['Paris, with a wrong hour', european('02'), 'Europe/Paris'],
    ['Local', ['X-LIC-LOCATION:Europe/Oslo', ...european()], 'Europe/Oslo'],
    ['CST', [observance('STANDARD', '00', '+0800', '+0800')], 'Etc/GMT-8'],
    ['IST', [observance('STANDARD', '00', '+0530', '+0530')], 'Asia/Kolkata'],
    [NEW_YORK, OLD_AMERICAN, NEW_YORK],
    ['GMT', BRITISH, 'Europe/London'],
    ['GMT', [observance('STANDARD', '00', '+0000', '+0000')], 'UTC'],
  ])('named %s stands for the zone with its clocks or its name', (tzid, lines, zone) => {
    expect(stored(defined(tzid, lines)).timeZone).toBe(zone);
  });

  it('has a warning if its name stands for other offsets', () => {
    expect(warning(defined('Europe/Lisbon', european()))).toContain(
      'other offsets than Europe/Lis',
    );
    expect(warning(defined('Europe/Lisbon', BRITISH))).toBeUndefined();
    expect(warning(defined(NEW_YORK, OLD_AMERICAN))).toBeUndefined();
  });

  it('is the `timeZone`, if that has its clocks', () => {
    const rrule = defined('Custom', european());
    expect(stored(rrule, { timeZone: 'Europe/Oslo' }).timeZone).toBe('Europe/Oslo');
    expect(refusal(rrule, { timeZone: NEW_YORK })).toContain('and `timeZone` is America/New_York');
  });
});

describe('the zone of a whole calendar', () => {
  const PARIS = 'X-WR-TIMEZONE:Europe/Paris';
  const IN_PARIS = in2027('01-12T08', '07-12T07');

  it.each([
    PARIS,
    'X-WR-TIMEZONE;VALUE=TEXT:Romance Standard Time',
    'TIMEZONE-ID:Europe/Paris',
    definition('Europe/Paris'),
    definition('Custom', european()),
  ])('applies to a start with no zone: %j', (line) => {
    expect(runs(calendar(line, event(FLOATING, RULE)), 2)).toEqual(IN_PARIS);
  });

  it('applies to an all-day event', () => {
    const rrule = calendar(PARIS, event('DTSTART;VALUE=DATE:20270112', RULE));
    expect(runs(rrule, 2)).toEqual(in2027('01-11T23', '07-11T22'));
  });

  it('gives way to a TZID and to `timeZone`', () => {
    const other = 'X-WR-TIMEZONE:Nowhere';
    const timeZone = 'Europe/Paris';
    expect(runs(calendar(other, eventIn(timeZone)), 2)).toEqual(IN_PARIS);
    expect(runs(calendar(other, event(FLOATING, RULE)), 2, { timeZone })).toEqual(IN_PARIS);
  });

  it('needs `timeZone` beside a start in UTC, unless both give the same times', () => {
    const rrule = calendar(PARIS, event(IN_UTC, RULE));
    const inUtc = in2027('01-12T08', '07-12T08');
    expect(refusal(rrule)).toContain('X-WR-TIMEZONE is Europe/Paris, so it could recur in either');
    expect(runs(rrule, 2, { timeZone: 'Europe/Paris' })).toEqual(IN_PARIS);
    expect(runs(rrule, 2, { timeZone: 'UTC' })).toEqual(inUtc);
    expect(runs(rrule.replace('Europe/Paris', 'Asia/Tokyo'), 2)).toEqual(inUtc);
  });

  it.each([
    ['X-WR-TIMEZONE "Nowhere", which is not a known', ['X-WR-TIMEZONE:Nowhere']],
    ['defines several time zones', [definition('Europe/Paris'), definition(NEW_YORK)]],
  ])('is refused: %s', (cause, lines) => {
    expect(refusal(calendar(lines, event(FLOATING, RULE)))).toContain(cause);
  });
});
