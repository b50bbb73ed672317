import { Cron, CronPattern } from 'croner';
import { memoize } from './memoize.js';
import { DAY } from './zone.js';

/** `sloppyRanges` admits `5/15`, as `@Cron` does. */
const SYNTAX = { mode: '5-or-6-parts', sloppyRanges: true } as const;

/** Dates and weekdays repeat after 400 years. */
const CYCLE = 146_097 * DAY;

/** `L-1` is the day before the last of the month. Croner does not know it. */
const BEFORE_LAST = /^L-(0?[1-9]|[12]\d|30)$/;

/** Gives the first wall time after `wall` that matches, or `Infinity`. */
type Match = (wall: number) => number;

export interface Matcher {
  matchAfter: Match;
  everyHour: boolean;
  /** Whether the minute is a wildcard, with or without a step. */
  anyMinute: boolean;
}

/** `time` is the fields before the day. A nickname has none. */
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

/** Throws Croner's error for a pattern that it cannot read. Few are kept, as each holds 80 kB. */
export const compile = memoize(100, (cron): Matcher => {
  const fields = fieldsOf(cron);
  const days = fields?.day.split(',') ?? [];
  const others = days.filter((day) => !BEFORE_LAST.test(day));
  const anyMinute = /^[*?](\/\d+)? \S+$/.test(fields?.time.split(' ').slice(-2).join(' ') ?? '');
  if (!fields || others.length === days.length) return { ...byCroner(cron), anyMinute };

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
  // Croner leaves the 70 of `70/5` unchecked, and would search 400 years for it: drop the step.
  new CronPattern(cron.replace(/(?<![-\d])(\d+)\/\d+/g, '$1'), undefined, SYNTAX);
  const matcher = new Cron(cron, { ...SYNTAX, utcOffset: 0 });
  return {
    everyHour: new CronPattern(cron, undefined, SYNTAX).hour.every(Boolean),
    matchAfter(wall) {
      // Croner stops at the year 3000.
      const shift = Math.floor(wall / CYCLE) * CYCLE;
      return (matcher.nextRun(new Date(wall - shift))?.getTime() ?? Infinity) + shift;
    },
  };
}

/** Narrows a match to the day that is so many before the last of its month. */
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
