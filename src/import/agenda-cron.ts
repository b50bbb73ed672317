// Decides whether a cron pattern runs at the same times in Pitstop as in the job's library. Agenda
// 5 reads patterns with cron-parser 3.5, Pulse with 4.9, and Agenda 6 with any release from 5.5 on.
// `test/import/sources/compare-cron.mjs` checks these rules against the libraries themselves.
import type { Library } from './agenda-job.js';
import { type CronFields, type Item, parseFields } from './cron-fields.js';

export const UNREADABLE = 'is unreadable to Agenda too';
const DISPUTED = 'which the versions of Agenda read differently';
const LISTS_EVERY_DAY = `lists every day in one field and only some in another, ${DISPUTED}`;

const LONGEST_MONTHS = [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];

/** The hours that some time zone repeats when its clocks go back. */
const REPEATED_HOURS = [23, 0, 1, 2, 3];

/** Returns the reason why a pattern cannot be imported, or `undefined` if it can. */
export function whyNotImportable(texts: string[], libraries: Library[]): string | undefined {
  if (texts.length < 5) return 'has fewer than five fields, which Agenda pads in its own way';
  if (texts.some((text) => /(?<![Tt])H/.test(text))) {
    return 'has an H, which stands for a random time';
  }
  const fields = parseFields(texts);
  if (!fields) return UNREADABLE;
  if (texts.some((text) => text.includes('?') && text.includes(','))) {
    return `has a ? in a list, ${DISPUTED}`;
  }
  if (/-sun/i.test(texts.at(-1)!)) {
    return 'has a range from Sunday to Sunday, which is one day to Agenda and a week to Pitstop';
  }
  if (libraries.every((library) => refuses(library, fields))) {
    return `is unreadable to ${libraries.join(' and ')}`;
  }
  return whyWeekdaysDiffer(fields.weekday, libraries) ?? whyDaysDiffer(fields);
}

/**
 * Returns the pattern to store for an importable one. When the clocks go back, Agenda runs a
 * pattern that names its hours in the first pass only. Pitstop runs it in both if its minute is a
 * wildcard, so such a minute is written as a range.
 */
export function toPitstopCron(texts: string[]): string {
  const hours = new Set(valuesOf(parseFields(texts)!.time[0]!));
  const mayRunTwice = hours.size < 24 && REPEATED_HOURS.some((hour) => hours.has(hour));
  const minute = texts.at(-5)!;
  return texts.with(-5, mayRunTwice ? minute.replace(/^[*?]/, '0-59') : minute).join(' ');
}

/**
 * Whether a library finds no next run for a pattern. A job with such a pattern still has a
 * `nextRunAt` if the app gave it one, but it then runs only once.
 */
function refuses(library: Library, { time, day, month, weekday }: CronFields): boolean {
  if (library === 'Agenda 6') {
    return [...time, day, month].some((field) => hasDuplicates(entriesOf(field)));
  }
  if ([...time, month].flat().some(({ text }) => text.startsWith('?'))) return true;
  if (library === 'Pulse') return false;
  const items = [...time, day, month, weekday].flat();
  const hasRangeOfOne = items.some(({ range }) => range && range.from === range.to);
  return hasRangeOfOne || weekday.some(({ text }) => text.endsWith('L'));
}

function whyWeekdaysDiffer(weekday: Item[], libraries: Library[]): string | undefined {
  for (const { text, values, range } of weekday) {
    if (/^\d+\//.test(text)) return `has a step from one weekday, ${DISPUTED}`;
    if (range?.to !== 7 || range.from === 0) continue;
    // Pulse and the early releases for Agenda 6 add Sunday to every range that ends in 7.
    if (!values.includes(7)) return `has a range of weekdays whose step passes over 7, ${DISPUTED}`;
    if (libraries.includes('Agenda 5')) {
      return 'has a range of weekdays that ends in 7, which leaves out Sunday in Agenda 5';
    }
  }
  // Agenda 5 and Pulse take any list of eight weekdays for `*`, whichever they are. Pulse counts
  // the Sunday at the end of a range twice, so a list of seven can be enough.
  const listed = valuesOf(weekday).map((value) => value % 7);
  const mayCountEight = hasDuplicates(listed) || (listed.length === 7 && !isEveryWeekday(weekday));
  return weekday.length > 1 && mayCountEight
    ? `has a list of weekdays with a repeat, or with seven items and an L, ${DISPUTED}`
    : undefined;
}

/** Finds the patterns for which the libraries combine the day and the weekday in different ways. */
function whyDaysDiffer({ day, month, weekday }: CronFields): string | undefined {
  if (isWildcard(day)) return undefined;
  // Before cron-parser 5.6.2, a `#` also confines the days of the month to that week.
  if (weekday[0]!.text.includes('#')) return `has both a day and a weekday with #, ${DISPUTED}`;

  const days = valuesOf(day);
  const isEveryDay = new Set(days).size === 31;
  if (!isWildcard(weekday) && isEveryDay !== isEveryWeekday(weekday)) return LISTS_EVERY_DAY;

  const lengths = valuesOf(month).map((value) => LONGEST_MONTHS[value - 1]!);
  // Most releases refuse such a pattern, even if its weekday would give it runs.
  if (lengths.length === 1 && days.length > 0 && Math.min(...days) > lengths[0]!) {
    return 'has only days with numbers that are too high for its month';
  }
  // In a month that has no more days than the list has entries, Agenda 5 and Pulse take the list
  // for `*`. That is harmless only if the pattern runs on every day of that month in any case.
  const runsThroughout = (length: number) =>
    isEveryWeekday(weekday) && new Set(days.filter((value) => value <= length)).size === length;
  const count = entriesOf(day).length;
  return lengths.some((length) => count >= length && !runsThroughout(length))
    ? `lists as many days as a month has, ${DISPUTED}`
    : undefined;
}

function valuesOf(field: Item[]): number[] {
  return field.flatMap(({ values }) => values);
}

/** Like `valuesOf`, but an `L` in the day is an entry too. */
function entriesOf(field: Item[]): (number | string)[] {
  return field.flatMap<number | string>(({ text, values }) => (text === 'L' ? text : values));
}

function hasDuplicates(entries: unknown[]): boolean {
  return new Set(entries).size < entries.length;
}

function isWildcard(field: Item[]): boolean {
  return field.length === 1 && /^[*?]$/.test(field[0]!.text);
}

function isEveryWeekday(weekday: Item[]): boolean {
  const weekly = weekday.filter(({ text }) => !text.endsWith('L'));
  return new Set(valuesOf(weekly).map((value) => value % 7)).size === 7;
}
