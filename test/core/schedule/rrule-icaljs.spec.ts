// Compares whole exports with a second implementation, ical.js, which reads the same text.
import fc from 'fast-check';
import ICAL from 'ical.js';
import { calendar, component, event, runs } from './calendar-text.js';
import { DAY, HOUR, iso } from './support.js';

const COUNT = 12;
const WEEKDAYS = ['SU', 'MO', 'TU', 'WE', 'TH', 'FR', 'SA'];

const observance = (name: string, hour: number, from: string, to: string, days: string) =>
  component(name, [
    `DTSTART:20260101T0${hour}0000`,
    `TZOFFSETFROM:${from}00`,
    `TZOFFSETTO:${to}00`,
    `RRULE:FREQ=YEARLY;${days}`,
  ]);
/** ical.js computes offsets from these definitions, where Pitstop looks for an IANA zone. */
const ZONES = {
  'W. Europe Standard Time': [
    observance('STANDARD', 3, '+02', '+01', 'BYMONTH=10;BYDAY=-1SU'),
    observance('DAYLIGHT', 2, '+01', '+02', 'BYMONTH=3;BYDAY=-1SU'),
  ],
  'Customized Time Zone': [
    observance('STANDARD', 2, '-04', '-05', 'BYMONTH=11;BYDAY=1SU'),
    observance('DAYLIGHT', 2, '-05', '-04', 'BYMONTH=3;BYDAY=2SU'),
  ],
};

/** Returns the rules that match a start, because ical.js counts DTSTART even if they do not. */
function rulesFor(start: Date, otherDay: string): string[] {
  const [day, date, month] = [
    WEEKDAYS[start.getUTCDay()],
    start.getUTCDate(),
    start.getUTCMonth() + 1,
  ];
  const nth = Math.ceil(date / 7);
  const length = new Date(Date.UTC(start.getUTCFullYear(), month, 0)).getUTCDate();
  const days = [...new Set([day, otherDay])];
  return [
    'DAILY',
    `DAILY;BYDAY=${days}`,
    `DAILY;BYHOUR=${start.getUTCHours()},23`,
    'WEEKLY',
    `WEEKLY;BYDAY=${days};WKST=SU`,
    `WEEKLY;BYDAY=${days};WKST=MO`,
    'MONTHLY',
    `MONTHLY;BYDAY=${nth}${day}`,
    `MONTHLY;BYDAY=-${Math.ceil((length - date + 1) / 7)}${day}`,
    `MONTHLY;BYDAY=${day};BYSETPOS=${nth}`,
    `MONTHLY;BYMONTHDAY=${date - length - 1}`,
    'YEARLY',
    `YEARLY;BYMONTH=${month};BYMONTHDAY=${date}`,
    `YEARLY;BYMONTH=${month};BYDAY=${nth}${day}`,
  ];
}

const format = (wall: number) => new Date(wall).toISOString().slice(0, 19).replace(/[-:]/g, '');

/** Returns the times of an export by ical.js, and their wall times before any is moved. */
function byReference(text: string) {
  const events = new ICAL.Component(ICAL.parse(text)).getAllSubcomponents('vevent');
  const main = new ICAL.Event(events[0], { exceptions: events.slice(1) });
  const iterator = main.iterator();
  const times = new Set<number>();
  const walls: number[] = [];
  for (let next = iterator.next(); next; next = iterator.next()) {
    const { item, startDate } = main.getOccurrenceDetails(next);
    walls.push(Date.parse(`${next.toString()}Z`));
    if (!item.component.hasProperty('status')) times.add(1000 * startDate.toUnixTime());
  }
  return { times: [...times].sort((a, b) => a - b).map(iso), walls };
}

const exportsOfEvents = fc
  .record({
    tzid: fc.constantFrom(...Object.keys(ZONES)),
    day: fc.integer({ min: 20, max: 400 }),
    // The two differ on purpose in the hours that the clocks skip or repeat.
    hour: fc.integer({ min: 4, max: 20 }),
    otherDay: fc.constantFrom(...WEEKDAYS),
    kind: fc.nat(),
    interval: fc.integer({ min: 1, max: 3 }),
    changes: fc.array(fc.constantFrom('none', 'exclude', 'add', 'move', 'cancel'), {
      maxLength: 6,
    }),
    days: fc.integer({ min: -10, max: 10 }),
  })
  .map(({ tzid, day, hour, otherDay, kind, interval, changes, days }) => {
    const start = Date.UTC(2027, 0, day, hour);
    const rules = rulesFor(new Date(start), otherDay);
    const line = (name: string, wall: number) => `${name};TZID=${tzid}:${format(wall)}`;
    const zone = component('VTIMEZONE', `TZID:${tzid}`, ZONES[tzid]);
    const rule = `RRULE:FREQ=${rules[kind % rules.length]};INTERVAL=${interval};COUNT=${COUNT}`;
    const lines = [line('DTSTART', start), rule];
    const { walls } = byReference(calendar(zone, event(lines)));
    const overrides: string[] = [];
    changes.forEach((change, index) => {
      const wall = walls[2 * index];
      const id = line('RECURRENCE-ID', wall);
      const moved = line('DTSTART', wall + days * DAY + HOUR / 2);
      if (change === 'exclude') lines.push(line('EXDATE', wall));
      if (change === 'add') lines.push(line('RDATE', wall + Math.abs(days) * DAY + HOUR / 4));
      if (change === 'move') overrides.push(event(id, moved));
      if (change === 'cancel') overrides.push(event(id, moved, 'STATUS:CANCELLED'));
    });
    return calendar(zone, event(lines), overrides);
  });

it('a seeded export occurs when ical.js says', () => {
  const texts = fc.sample(exportsOfEvents, { seed: 5545, numRuns: 200, unbiased: true });
  for (const text of texts) {
    const { times } = byReference(text);
    expect(times.length).toBeGreaterThanOrEqual(COUNT / 2);
    expect({ text, times: runs(text, 2 * COUNT) }).toEqual({ text, times });
  }
});
