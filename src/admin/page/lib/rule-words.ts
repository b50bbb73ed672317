const UNITS: Record<string, string> = {
  ...{ SECONDLY: 'second', MINUTELY: 'minute', HOURLY: 'hour', DAILY: 'day' },
  ...{ WEEKLY: 'week', MONTHLY: 'month', YEARLY: 'year' },
};
const WEEKDAYS = ['Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday', 'Sunday'];
const SUFFIXES: Record<string, string> = { one: 'st', two: 'nd', few: 'rd', other: 'th' };

const list = (items: string[]) => new Intl.ListFormat('en-GB').format(items);
const nameIn = (date: Date, part: 'month' | 'weekday') =>
  date.toLocaleString('en', { [part]: 'long', timeZone: 'UTC' });

/** Describes an RFC 5545 rule in English. `text` must be in the normalized form that is stored. */
export function ruleInWords(text: string): string {
  const [, day, hour, minute] = /^DTSTART.*:(\d{8})T(\d\d)(\d\d)/m.exec(text)!;
  const start = new Date(day!.replace(/(....)(..)/, '$1-$2-'));
  const parts = new Map(
    /^RRULE:(.*)/m
      .exec(text)![1]!
      .split(';')
      .map((part) => part.split('=') as [string, string]),
  );
  const each = (
    name: string,
    describe: (item: string) => string,
    frame: (words: string) => string,
  ) => (parts.has(name) ? frame(list(parts.get(name)!.split(',').map(describe))) : '');

  const unit = UNITS[parts.get('FREQ')!]!;
  const interval = Number(parts.get('INTERVAL') ?? 1);
  const dayOfMonth = ordinal(String(start.getUTCDate()));
  const ofStart: Record<string, string> = {
    week: `on ${nameIn(start, 'weekday')}`,
    month: `on the ${dayOfMonth} day`,
    year: parts.has('BYMONTH')
      ? `on the ${dayOfMonth} day`
      : `on the ${dayOfMonth} of ${nameIn(start, 'month')}`,
  };
  const days = [
    each('BYDAY', weekday, (words) => `on ${words}`),
    each(
      'BYMONTHDAY',
      ordinal,
      (words) => `on the ${words} day${unit === 'month' ? '' : ' of the month'}`,
    ),
    each('BYYEARDAY', ordinal, (words) => `on the ${words} day of the year`),
    each('BYWEEKNO', ordinal, (words) => `in the ${words} week`),
  ].filter(Boolean);

  const minutes = (parts.get('BYMINUTE') ?? minute!).split(',');
  const times = (parts.get('BYHOUR') ?? hour!)
    .split(',')
    .flatMap((hourText) =>
      minutes.map((minuteText) => `${hourText.padStart(2, '0')}:${minuteText.padStart(2, '0')}`),
    );
  const hours = ['BYHOUR', 'BYMINUTE'].map((name) =>
    each(name, String, (words) => `at ${name.slice(2).toLowerCase()} ${words}`),
  );
  const hasTimes = !['second', 'minute', 'hour'].includes(unit) && times.length <= 6;
  const withExceptions = exceptionsInWords(text);
  // An event with no rule of its own is stored with this one.
  if (/^RRULE:FREQ=DAILY;COUNT=1$/m.test(text)) {
    const once = `Once, on ${start.toISOString().slice(0, 10)} at ${hour}:${minute}`;
    return [once, withExceptions].filter(Boolean).join(', ');
  }
  return [
    interval === 1 ? `Every ${unit}` : `Every ${interval} ${unit}s`,
    ...(days.length > 0 ? days : [ofStart[unit]]),
    each(
      'BYMONTH',
      (month) => nameIn(new Date(Date.UTC(2000, Number(month) - 1)), 'month'),
      (words) => `in ${words}`,
    ),
    ...(hasTimes ? [`at ${list(times)}`] : hours),
    each('BYSECOND', String, (words) => `at second ${words}`),
    each('BYSETPOS', ordinal, (words) => `only the ${words} of these in each ${unit}`),
    each('COUNT', String, (words) => (words === '1' ? 'once' : `${words} times`)),
    each(
      'UNTIL',
      (until) => untilInWords(until, /^DTSTART;TZID=(.*):/m.exec(text)![1]!),
      (words) => `until ${words}`,
    ),
    withExceptions,
  ]
    .filter(Boolean)
    .join(', ');
}

/** An UNTIL in UTC is given in the rule's own zone, where it may fall on another day. */
function untilInWords(until: string, timeZone: string): string {
  const date = until.replace(/(....)(..)(..).*/, '$1-$2-$3');
  if (!until.includes('T')) return date;
  const time = until.replace(/.*T(..)(..)(..).*/, '$1:$2:$3');
  // Swedish dates are in the order of ISO 8601.
  const wall = until.endsWith('Z')
    ? new Date(`${date}T${time}Z`).toLocaleString('sv-SE', { timeZone })
    : `${date} ${time}`;
  return wall.replace(/ (..:..):..$/, ' at $1');
}

/** A line of RDATE or EXDATE may have one value or many. */
function exceptionsInWords(text: string): string {
  const counts = Object.entries({ RDATE: 'added', EXDATE: 'left out' }).flatMap(([name, words]) => {
    const lines = text.split('\n').filter((line) => line.startsWith(name));
    const count = lines.flatMap((line) => line.split(',')).length;
    return count > 0 ? [`${count} ${words}`] : [];
  });
  return counts.length > 0 ? `with ${counts.join(' and ')}` : '';
}

function weekday(item: string): string {
  const name = WEEKDAYS.find((each) => each.toUpperCase().startsWith(item.slice(-2)))!;
  return item.length > 2 ? `the ${ordinal(item.slice(0, -2))} ${name}` : name;
}

function ordinal(text: string): string {
  const position = Math.abs(Number(text));
  const nth = `${position}${SUFFIXES[new Intl.PluralRules('en', { type: 'ordinal' }).select(position)]}`;
  if (Number(text) > 0) return nth;
  return position === 1 ? 'last' : `${nth} last`;
}
