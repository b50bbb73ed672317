// Parses a job's `repeatInterval`. It accepts only the values that mean the same to every version
// of Agenda and to Pitstop, and skips the job otherwise.
import humanInterval from 'human-interval';
import { show } from '../core/message/show.js';
import { skip } from './entry.js';

const WEEKDAYS = ['sun', 'mon', 'tue', 'wed', 'thu', 'fri', 'sat'];
const CRON_FIELD =
  /^(?:[\d*?,/#lh()-]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|sun|mon|tue|wed|thu|fri|sat)+$/i;

/** Returns an interval in milliseconds, or a cron pattern. */
export function readRepeat(interval: unknown): number | string {
  const refuse = (cause: string) => skip(`Its interval ${show(interval)} ${cause}.`);
  const text = typeof interval === 'string' ? interval.trim() : '';
  if (text === '@daily') return text;
  if (text.startsWith('@')) refuse('means one thing in Agenda 5 and another in Agenda 6');
  const fields = text.split(/\s+/);
  // Agenda 6 reads a number that is too large to be a weekday as milliseconds. The other versions
  // find no next run for it.
  if (/^\d+$/.test(text) && Number(text) > 7) return Number(text);
  if (fields.every((field) => CRON_FIELD.test(field))) {
    const ambiguity = ambiguityOf(fields);
    return ambiguity ? refuse(ambiguity) : text;
  }
  // Agenda parses intervals with this same library, which counts a month as 30 days.
  const length = typeof interval === 'string' ? humanInterval(interval) : interval;
  return typeof length === 'number' && length >= 1 ? length : refuse('is unreadable to Agenda too');
}

/** Returns the reason why a cron pattern is ambiguous, or `undefined` if it is not. */
function ambiguityOf(fields: string[]): string | undefined {
  if (fields.length < 5) return 'has fewer than five fields, which Agenda pads in its own way';
  if (fields.some((field) => /(?<!t)h/i.test(field))) {
    return 'has an H, which stands for a random time';
  }
  const day = fields.at(-3)!;
  const weekday = fields
    .at(-1)!
    .replace(/[a-z]{3}/gi, (name) => String(WEEKDAYS.indexOf(name.toLowerCase())));
  if (/(^|,)\d+\//.test(weekday)) {
    return 'has a step from one weekday, which the versions of Agenda read differently';
  }

  const allDays = covers(day, 1, 31);
  const allWeekdays = covers(weekday, 0, 7);
  const isSpelledOut = (field: string, all: boolean) => all && field !== '*' && field !== '?';
  if (
    (isSpelledOut(day, allDays) && !allWeekdays) ||
    (isSpelledOut(weekday, allWeekdays) && !allDays)
  ) {
    return 'lists every day in one field and only some in another, which the versions of Agenda read differently';
  }
  return undefined;
}

/** Whether a cron field matches every value from `least` to `most`. Weekday 7 counts as 0. */
function covers(field: string, least: number, most: number): boolean {
  const size = least === 0 ? most : most - least + 1;
  const found = new Set<number>();
  for (const item of field.split(',')) {
    const [, all, from = least, to, step] =
      /^(?:([*?])|(\d+)(?:-(\d+))?)(?:\/([1-9]\d*))?$/.exec(item) ?? [];
    if (!all && !/^[\d/-]+$/.test(item)) continue;
    const last = Math.min(most, Number(to ?? ((all ?? step) ? most : from)));
    for (let n = Number(from); n <= last; n += Number(step ?? 1)) found.add(n % size);
  }
  return found.size === size;
}
