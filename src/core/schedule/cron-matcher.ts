import { Cron, CronPattern } from 'croner';
import { memoize } from './memoize.js';
import { DAY } from './zone.js';

/** `sloppyRanges` admits `5/15`, as `@Cron` does. */
const SYNTAX = { mode: '5-or-6-parts', sloppyRanges: true } as const;

/** Dates and weekdays repeat after 400 years. */
const CYCLE = 146_097 * DAY;

/** `L-1` is the day before the last of the month. Croner does not know it. */
const BEFORE_LAST = /^L-(0?[1-9]|[12]\d|30)$/;

/** Returns the first matching wall time after `wall`, or `Infinity` if there is none. */
type Match = (wall: number) => number;

export interface Matcher {
  matchAfter: Match;
  /** Whether the pattern matches all 24 hours. */
  everyHour: boolean;
  /** Whether the minute is a wildcard, with or without a step. */
  anyMinute: boolean;
}

/**
 * Splits a pattern, with all fields before the day in `time`. Returns `undefined` for a nickname
 * such as `@daily`.
 */
export function fieldsOf(cron: string) {
  const [, time, day, month, weekday] = /^(.+) (\S+) (\S+) (\S+)$/.exec(cron) ?? [];
  return time && day && month && weekday ? { time, day, month, weekday } : undefined;
}

export function isWildcard(field: string): boolean {
  return field.split(',').some((item) => item === '*' || item === '?');
}

export function countsFromMonthEnd(cron: string): boolean {
  return /\bL-\d/.test(cron);
}

/** Compiles a pattern, or throws Croner's error. The cache is small, as each entry uses 80 kB. */
export const compile = memoize(100, (cron): Matcher => {
  const fields = fieldsOf(cron);
  const days = fields?.day.split(',') ?? [];
  const others = days.filter((day) => !BEFORE_LAST.test(day));
  const anyMinute = /^[*?](\/\d+)? \S+$/.test(fields?.time.split(' ').slice(-2).join(' ') ?? '');
  if (!fields || others.length === days.length) return { ...byCroner(cron), anyMinute };

  // Match each `L-n` day separately from the days that Croner knows, and use the earliest match. A
  // `+` before the weekday means that both the day and the weekday must match.
  const { time, month, weekday } = fields;
  const on = (day: string, weekday: string) => byCroner([time, day, month, weekday].join(' '));
  const both = weekday.startsWith('+');
  const anyDay = on('*', both ? weekday : '*');
  const matches = days
    .filter((day) => !others.includes(day))
    .map((day) => beforeLast(Number(day.slice(2)), anyDay.matchAfter));
  if (others.length > 0) matches.push(on(others.join(','), weekday).matchAfter);
  else if (!both && !isWildcard(weekday)) matches.push(on('*', weekday).matchAfter);
  const matchAfter: Match = (wall) => Math.min(...matches.map((match) => match(wall)));
  return { matchAfter, everyHour: anyDay.everyHour, anyMinute };
});

function byCroner(cron: string): Omit<Matcher, 'anyMinute'> {
  // Croner does not validate the 70 of `70/5`, and would search 400 years for it. So validate the
  // pattern without such steps first.
  new CronPattern(cron.replace(/(?<![-\d])(\d+)\/\d+/g, '$1'), undefined, SYNTAX);
  const matcher = new Cron(cron, { ...SYNTAX, utcOffset: 0 });
  return {
    everyHour: new CronPattern(cron, undefined, SYNTAX).hour.every(Boolean),
    matchAfter(wall) {
      // Croner stops at the year 3000, so search in an equivalent earlier cycle of the calendar.
      const shift = Math.floor(wall / CYCLE) * CYCLE;
      return (matcher.nextRun(new Date(wall - shift))?.getTime() ?? Infinity) + shift;
    },
  };
}

/** Restricts `match` to the day that is `days` before the last day of its month. */
function beforeLast(days: number, match: Match): Match {
  return (wall) => {
    for (let next = match(wall); next < wall + CYCLE;) {
      const date = new Date(Math.floor(next / DAY) * DAY);
      const nextMonth = date.setUTCMonth(date.getUTCMonth() + 1, 1);
      const wanted = nextMonth - (days + 1) * DAY;
      if (next >= wanted && next < wanted + DAY) return next;
      next = match((next < wanted ? wanted : nextMonth) - 1);
    }
    return Infinity;
  };
}
