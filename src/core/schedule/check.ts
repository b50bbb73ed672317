import { averageLength } from './calendar.js';
import { readCron } from './cron-text.js';
import { refusal } from './input.js';
import { checkRrule } from './rrule/rrule.js';
import { isMissedPolicy, isTime, NEVER, type Schedule, type Span } from './schedule.js';
import { parseZone } from './zone.js';

/**
 * Validates a schedule that was read from storage. Throws if its occurrences cannot be computed.
 */
export function checkSchedule(value: unknown): asserts value is Schedule {
  if (typeof value !== 'object' || value === null) throw damaged('', value, 'is not an object');
  const { every, cron, rrule, timeZone, start, anchor, end, limit, missed } =
    value as Unchecked<Schedule>;

  if (rrule !== undefined && every === null && cron === null) {
    checkRrule(rrule);
  } else if ((every === null) === (cron === null) || rrule !== undefined) {
    throw damaged(
      '',
      { every, cron },
      'must have one of `every` and `cron`, and null for the other',
    );
  }
  if (every !== null && !isInterval(every)) {
    throw damaged('.every', every, 'is not whole { months, days, ms } of a length above zero');
  }
  if (cron !== null) checkText('.cron', cron, readCron);
  checkText('.timeZone', timeZone, parseZone);
  if (!isTime(anchor)) throw damaged('.anchor', anchor, NOT_A_TIME);
  if (start !== null && !isTime(start)) throw damaged('.start', start, NOT_A_TIME);
  if (end !== null && !isTime(end)) throw damaged('.end', end, NOT_A_TIME);
  if (limit !== null && !isWhole(limit, 1)) throw damaged('.limit', limit, 'is not a count');
  if (!isMissedPolicy(missed)) throw damaged('.missed', missed, "is not 'once', 'all' or 'skip'");

  const { moved, served = [], editedAt = 0 } = value as Schedule;
  const times = [editedAt, served, moved === undefined ? [] : [moved?.from, moved?.to]].flat();
  if (!Array.isArray(served) || !times.every(isTime)) {
    throw damaged('', { moved, served, editedAt }, `has a time that ${NOT_A_TIME}`);
  }
}

type Unchecked<T> = Record<keyof T, unknown>;

const NOT_A_TIME = 'is not whole epoch milliseconds';

function damaged(path: string, value: unknown, cause: string): Error {
  return refusal(`schedule${path}`, value, cause, 'Store the schedule again');
}

/**
 * Stored text is used without being normalized, so it may differ from its normal form only in
 * letter case.
 */
function checkText(path: string, text: unknown, parse: typeof readCron): void {
  const tidied = parse(text, `schedule${path}`);
  if (tidied !== text && tidied.toLowerCase() !== (text as string).toLowerCase()) {
    throw damaged(path, text, `should be written '${tidied}'`);
  }
}

function isWhole(value: unknown, least: number): value is number {
  return Number.isSafeInteger(value) && (value as number) >= least;
}

function isInterval(value: unknown): boolean {
  const { months, days, ms } = (value ?? {}) as Unchecked<Span>;
  if (!isWhole(months, 0) || !isWhole(days, 0) || !isWhole(ms, 0)) return false;
  const length = averageLength({ months, days, ms });
  return length > 0 && length < NEVER;
}
