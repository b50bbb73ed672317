import { PitstopValidationError } from '../errors.js';
import { isGiven } from '../message/values.js';
import { addSpan, averageLength } from './calendar.js';
import { parseCron } from './cron-text.js';
import { addDuration, parseDuration, type Duration } from './duration.js';
import { refusal, refuseAmbiguous, type OnAmbiguous } from './input.js';
import type { ParsedInstant } from './instant-text.js';
import { parseInstant, readInstant, type Instant } from './instant.js';
import { occurrenceAfter } from './occurrences.js';
import { parseRrule } from './rrule/rrule.js';
import { GRACE, isMissedPolicy, type MissedPolicy, type Schedule, type Span } from './schedule.js';
import { DAY, parseZone } from './zone.js';

/**
 * The options that say when a message is due. Give one of `at`, `in`, `every`, `cron` and `rrule`.
 * With none of them, it is due now.
 */
export interface TimingOptions {
  /** Once, at this time. A time in the past is due now. Default: now. */
  at?: Instant;
  /** Once, after this long. Default: now. */
  in?: Duration;
  /**
   * Repeats at this interval, counted from `start`. Days and longer units follow the calendar.
   * Default: none.
   */
  every?: Duration;
  /** Five fields, or six with seconds first: `'0 9 * * 1-5'`. Default: none. */
  cron?: string;
  /**
   * RFC 5545 text as a calendar exports it, or a bare rule with `start`:
   * `'FREQ=MONTHLY;BYDAY=2TU'`. Default: none.
   */
  rrule?: string;
  /** No occurrence is earlier. By default, `every` first runs one interval from now. */
  start?: Instant | null;
  /** Exclusive: every occurrence is earlier. Default: no end. */
  end?: Instant | null;
  /** How many occurrences to deliver. Default: no limit. */
  limit?: number;
  /**
   * An IANA name, for `cron`, calendar units and text with no offset. Default: `'UTC'`, or for
   * calendar units the zone that `start` names.
   */
  timeZone?: string;
  /** After downtime or a long run: deliver one (default), deliver all, or skip the late ones. */
  missed?: MissedPolicy;
  /**
   * Whether a new schedule also owes the occurrences between a past `start` and now, under its
   * `missed` policy. It has no effect if a schedule is stored under the id. Default: `false`.
   */
  backfill?: boolean;
}

export interface Timing {
  /** `null` for a schedule with no occurrence left. */
  dueAt: number | null;
  schedule: Schedule | null;
  /** The first occurrence since `start`, if that is earlier than `dueAt` and `backfill` owes it. */
  backfillFrom?: number;
  /** Whether `missed: 'all'` is given with no `backfill`, and occurrences come before `dueAt`. */
  leavesOut?: boolean;
  /** A warning about input that is valid, but unlikely to do what the caller meant. */
  warning?: string;
}

const TIME_KEYS = ['at', 'in', 'every', 'cron', 'rrule'] as const;
const RECURRENCE_KEYS = ['start', 'end', 'limit', 'missed', 'backfill'] as const;

const BARE_OFFSET_WARNING =
  "A schedule's `start` has an offset and no zone, so its months are counted in UTC, where it is on " +
  'another day. It will not keep to its day of the month. Set `timeZone`, or name the zone, as in ' +
  "'2030-03-01T00:00[Europe/Paris]'.";

export const TIMING_KEYS = [...TIME_KEYS, ...RECURRENCE_KEYS, 'timeZone'] as const;

/**
 * Validates the timing options, and returns the first due time and the schedule, if any. Other keys
 * are ignored. `onAmbiguous` is used only for a schedule: an ambiguous one-off always throws.
 */
export function resolveTiming(
  options: TimingOptions,
  now: number,
  onAmbiguous: OnAmbiguous = refuseAmbiguous,
): Timing {
  const key = chosenTime(options);
  const zone = isGiven(options.timeZone) ? parseZone(options.timeZone) : undefined;
  if (recurs(key)) return resolveSchedule(options, zone, now, onAmbiguous);

  const stray = RECURRENCE_KEYS.find((name) => isGiven(options[name]));
  if (stray) {
    throw new PitstopValidationError(
      `\`${stray}\` is for a recurring message. Add \`every\` or \`cron\`, or ` +
        (stray === 'start' ? 'use `at` for a single delivery.' : 'leave it out.'),
    );
  }
  if (key === 'at') {
    return { dueAt: Math.max(0, parseInstant(options.at, 'at', zone)), schedule: null };
  }
  if (key === 'in') return { dueAt: addDuration(now, options.in, 'in', zone), schedule: null };
  if (zone && !('window' in options || 'oncePer' in options)) {
    throw new PitstopValidationError(
      '`timeZone` has no time to apply to. Add `at`, `in`, `every` or `cron`, or leave it out.',
    );
  }
  return { dueAt: now, schedule: null };
}

function recurs(key: string | undefined): boolean {
  return key === 'every' || key === 'cron' || key === 'rrule';
}

function chosenTime(options: TimingOptions): (typeof TIME_KEYS)[number] | undefined {
  const [key, other] = TIME_KEYS.filter((name) => isGiven(options[name]));
  if (other) {
    const mixed = !recurs(key) && recurs(other);
    throw new PitstopValidationError(
      `\`${key}\` and \`${other}\` cannot be combined. Give one of them` +
        (mixed ? '; `start` sets when a schedule begins.' : '.'),
    );
  }
  const empty = key ? undefined : TIME_KEYS.find((name) => name in options);
  if (empty) {
    const fix = 'Give it a value, or leave the key out to deliver now';
    throw refusal(empty, options[empty], 'gives no date, and a missing date never means now', fix);
  }
  return key;
}

function resolveSchedule(
  options: TimingOptions,
  given: string | undefined,
  now: number,
  onAmbiguous: OnAmbiguous,
): Timing {
  const span = isGiven(options.every) ? parseInterval(options.every, onAmbiguous) : null;
  const cron = isGiven(options.cron) ? parseCron(options.cron, 'cron', onAmbiguous) : null;
  const parsedStart = isGiven(options.start)
    ? readInstant(options.start, 'start', given, onAmbiguous)
    : null;
  const beside = { start: parsedStart ?? undefined, timeZone: given };
  const rule = span || cron ? undefined : parseRrule(options.rrule, beside, now, onAmbiguous);
  const hasCalendarUnits = span !== null && span.months + span.days > 0;
  const zone = rule?.timeZone ?? given ?? (hasCalendarUnits ? parsedStart?.zone : undefined);
  const timeZone = zone ?? 'UTC';
  const every = span && timeZone === 'UTC' ? inWholeDays(span) : span;
  const start = rule ? rule.start : parsedStart && parsedStart.time;
  const end = isGiven(options.end) ? readInstant(options.end, 'end', zone, onAmbiguous).time : null;
  if (start !== null && end !== null && end <= start) {
    const cause = `is not after \`start\` (${new Date(start).toISOString()})`;
    throw refusal('end', new Date(end), cause, 'Give a later end, or null for none');
  }
  const missed = options.missed ?? 'once';
  if (!isMissedPolicy(missed)) {
    throw refusal('missed', missed, 'is not a policy', "Give 'once', 'all' or 'skip'");
  }
  const limit = parseLimit(options.limit);
  const storedAnchor = start === null ? anchorOfStored(options) : undefined;
  const anchor = start ?? storedAnchor ?? now;
  const schedule: Schedule = { every, cron, timeZone, start, anchor, end, limit, missed };
  if (rule) schedule.rrule = rule.rrule;
  const drifts = !zone && every && parsedStart && driftsFromDayOfMonth(every, parsedStart);
  const warning = drifts ? BARE_OFFSET_WARNING : rule?.warning;
  const dueAt =
    storedAnchor === undefined ? firstOccurrence(schedule, now) : occurrenceAfter(schedule, now);
  return { dueAt, schedule, warning, ...resolveBackfill(options.backfill, schedule, dueAt) };
}

/** Returns the `anchor` of a schedule that `get` has given, so that it keeps its times. */
function anchorOfStored(options: TimingOptions): number | undefined {
  return 'anchor' in options ? parseInstant(options.anchor, 'anchor') : undefined;
}

/** Decides what becomes of the occurrences between a past `start` and `dueAt`. */
function resolveBackfill(
  backfill: unknown,
  schedule: Schedule,
  dueAt: number | null,
): Pick<Timing, 'backfillFrom' | 'leavesOut'> {
  const { start, missed } = schedule;
  if (isGiven(backfill) && typeof backfill !== 'boolean') {
    throw refusal('backfill', backfill, 'is not a boolean', 'Give true or false');
  }
  if (backfill && start === null) {
    throw refusal('backfill', backfill, 'has no `start` to go back to', 'Add one, or leave it out');
  }
  // With `missed: 'skip'` only an occurrence of the last minute is owed, and `dueAt` has that.
  const isOwed = backfill === true && missed !== 'skip';
  const mayWarn = !isGiven(backfill) && missed === 'all';
  if (start === null || !(isOwed || mayWarn)) return {};
  const first = occurrenceAfter(schedule, Math.max(0, start) - 1);
  if (first === null || first === dueAt) return {};
  return isOwed ? { backfillFrom: first } : { leavesOut: true };
}

function parseInterval(input: unknown, onAmbiguous: OnAmbiguous): Span {
  const { months, days, ms } = parseDuration(input, 'every', onAmbiguous);
  if (averageLength({ months, days, ms }) > 0) return { months, days, ms };
  throw refusal('every', input, 'is zero', "Give 1 millisecond or more, such as '5 minutes'");
}

/** In UTC, '24h' and '1 day' are one schedule. */
function inWholeDays({ months, days, ms }: Span): Span {
  return { months, days: days + Math.floor(ms / DAY), ms: ms % DAY };
}

/**
 * Returns whether adding months in UTC ever gives a different day than adding them at the offset of
 * the start.
 */
function driftsFromDayOfMonth(every: Span, { time, offset = 0 }: ParsedInstant): boolean {
  const localDay = new Date(time + offset).getUTCDate();
  const utcDay = new Date(time).getUTCDate();
  if (every.months === 0 || localDay === utcDay) return false;
  // Four years include every length that a month can have.
  for (let times = 1; times * every.months <= Math.max(48, every.months); times++) {
    const meant = addSpan(time + offset, every, 'UTC', times) - offset;
    if (addSpan(time, every, 'UTC', times) !== meant) return true;
  }
  return false;
}

function parseLimit(limit: number | undefined): number | null {
  if (!isGiven(limit) || limit === Infinity) return null;
  if (Number.isSafeInteger(limit) && limit >= 1) return limit;
  const fix = 'Give a whole number from 1, or leave it out';
  throw refusal('limit', limit, 'is not a count of occurrences', fix);
}

export function firstOccurrence(schedule: Schedule, now: number): number | null {
  if (schedule.end !== null && schedule.end <= now) return null;
  // Look back by `GRACE`, so that `start: new Date()`, which has just passed, is the first
  // occurrence.
  return occurrenceAfter(schedule, Math.max(0, now - GRACE) - 1);
}
