const UNITS: Record<string, string> = {
  ...{ SECONDLY: 'second', MINUTELY: 'minute', HOURLY: 'hour', DAILY: 'day' },
  ...{ WEEKLY: 'week', MONTHLY: 'month', YEARLY: 'year' },
};
const WEEKDAYS = ['Monday', 'Tuesday', 'Wednesday', 'Thursday', 'Friday', 'Saturday', 'Sunday'];
const SUFFIXES: Record<string, string> = { one: 'st', two: 'nd', few: 'rd', other: 'th' };

const list = (items: string[]) => new Intl.ListFormat('en-GB').format(items);
const nameIn = (date: Date, part: 'month' | 'weekday') =>
  date.toLocaleString('en', { [part]: 'long', timeZone: 'UTC' });

/** Says an RFC 5545 rule, in the spelling in which it is stored. */
export function ruleInWords(text: string): string {
  const [, day, hour, minute] = /^DTSTART.*:(\d{8})T(\d\d)(\d\d)/m.exec(text)!;
  const start = new Date(day!.replace(/(....)(..)/, '$1-$2-'));
  const parts = new Map(
    /^RRULE:(.*)/m
      .exec(text)![1]!
      .split(';')
      .map((part) => part.split('=') as [string, string]),
  );
  const each = (name: string, say: (item: string) => string, frame: (said: string) => string) =>
    parts.has(name) ? frame(list(parts.get(name)!.split(',').map(say))) : '';

  const [unit, interval] = [UNITS[parts.get('FREQ')!]!, Number(parts.get('INTERVAL') ?? 1)];
  const dayOfMonth = ordinal(String(start.getUTCDate()));
  const ofStart: Record<string, string> = {
    week: `on ${nameIn(start, 'weekday')}`,
    month: `on the ${dayOfMonth} day`,
    year: parts.has('BYMONTH')
      ? `on the ${dayOfMonth} day`
      : `on the ${dayOfMonth} of ${nameIn(start, 'month')}`,
  };
  const days = [
    each('BYDAY', weekday, (said) => `on ${said}`),
    each(
      'BYMONTHDAY',
      ordinal,
      (said) => `on the ${said} day${unit === 'month' ? '' : ' of the month'}`,
    ),
    each('BYYEARDAY', ordinal, (said) => `on the ${said} day of the year`),
    each('BYWEEKNO', ordinal, (said) => `in the ${said} week`),
  ].filter(Boolean);

  const minutes = (parts.get('BYMINUTE') ?? minute!).split(',');
  const times = (parts.get('BYHOUR') ?? hour!)
    .split(',')
    .flatMap((own) => minutes.map((past) => `${own.padStart(2, '0')}:${past.padStart(2, '0')}`));
  const hours = ['BYHOUR', 'BYMINUTE'].map((name) =>
    each(name, String, (said) => `at ${name.slice(2).toLowerCase()} ${said}`),
  );
  const hasTimes = !['second', 'minute', 'hour'].includes(unit) && times.length <= 6;
  const exceptions = text.match(/^EXDATE/gm)?.length;
  return [
    interval === 1 ? `Every ${unit}` : `Every ${interval} ${unit}s`,
    ...(days.length > 0 ? days : [ofStart[unit]]),
    each(
      'BYMONTH',
      (month) => nameIn(new Date(Date.UTC(2000, Number(month) - 1)), 'month'),
      (said) => `in ${said}`,
    ),
    ...(hasTimes ? [`at ${list(times)}`] : hours),
    each('BYSECOND', String, (said) => `at second ${said}`),
    each('BYSETPOS', ordinal, (said) => `only the ${said} of these in each ${unit}`),
    each('COUNT', String, (said) => (said === '1' ? 'once' : `${said} times`)),
    each(
      'UNTIL',
      (until) => until.replace(/(....)(..)(..).*/, '$1-$2-$3'),
      (said) => `until ${said}`,
    ),
    exceptions && `with ${exceptions} left out`,
  ]
    .filter(Boolean)
    .join(', ');
}

function weekday(item: string): string {
  const name = WEEKDAYS.find((each) => each.toUpperCase().startsWith(item.slice(-2)))!;
  return item.length > 2 ? `the ${ordinal(item.slice(0, -2))} ${name}` : name;
}

function ordinal(text: string): string {
  const place = Math.abs(Number(text));
  const nth = `${place}${SUFFIXES[new Intl.PluralRules('en', { type: 'ordinal' }).select(place)]}`;
  return Number(text) > 0 ? nth : place === 1 ? 'last' : `${nth} last`;
}
