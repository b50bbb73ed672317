import { types } from 'node:util';
import { addSpan, averageLength } from './calendar.js';
import { type Amounts, type Problem, readAmounts, unitNamed, UNITS } from './duration-text.js';
import { type OnAmbiguous, refusal, refuseAmbiguous, temporalKind } from './input.js';
import { memoize } from './memoize.js';
import { NEVER, type Span } from './schedule.js';
import { DAY, parseZone } from './zone.js';

export interface DurationParts {
  years?: number;
  months?: number;
  weeks?: number;
  days?: number;
  hours?: number;
  minutes?: number;
  seconds?: number;
  milliseconds?: number;
}

/**
 * Milliseconds; text such as `'90s'`, `'1h30m'`, `'15 minutes'` or `'PT15M'`; parts such as
 * `{ minutes: 15 }`; or a Luxon or Temporal duration, which has the same parts.
 */
export type Duration = number | string | DurationParts;

const FIX = "Give milliseconds, text such as '15 minutes', or parts such as { minutes: 15 }";

/** Parses a `Duration`. `name` is the option that `input` was given for, which errors mention. */
export function parseDuration(
  input: unknown,
  name: string,
  onAmbiguous: OnAmbiguous = refuseAmbiguous,
): Span {
  if (typeof input === 'string') {
    const { span, doubt } = parseText(`${name}:${input}`, input, name);
    if (doubt) onAmbiguous(refusal(name, input, ...doubt));
    return span;
  }
  if (typeof input === 'number') return toSpan([['millisecond', input]], input, name);
  if (typeof input !== 'object' || input === null || Array.isArray(input)) {
    throw refusal(name, input, 'is not a duration', FIX);
  }
  if (types.isDate(input)) throw refusal(name, input, 'is a date, not a duration', FIX);
  if (temporalKind(input) === 'Duration') {
    return parseDuration((input as { toJSON(): string }).toJSON(), name);
  }
  const parts = 'isLuxonDuration' in input ? (input as LuxonDuration).toObject() : input;
  return toSpan(readParts(parts, name), parts, name);
}

/**
 * Parses a duration for an option that needs a fixed length. A day is 24 hours, and months are
 * refused.
 */
export function toMillis(input: unknown, name: string): number {
  const span = parseDuration(input, name);
  if (span.months > 0) {
    const fix = "Give days or less, such as '30 days'";
    throw refusal(name, input, 'has no fixed length, as months and years vary', fix);
  }
  return averageLength(span);
}

/** Adds a duration to the time `from`. Days and longer units follow the calendar of `timeZone`. */
export function addDuration(from: number, input: unknown, name: string, timeZone = 'UTC'): number {
  const time = addSpan(from, parseDuration(input, name), parseZone(timeZone));
  if (time >= NEVER) throw tooLong(name, input);
  return time;
}

/** Formats a span as text that `parseDuration` reads back as the same span. */
export function describeSpan({ months, days, ms }: Span): string {
  const amounts = {
    year: Math.floor(months / 12),
    month: months % 12,
    [days % 7 === 0 ? 'week' : 'day']: days % 7 === 0 ? days / 7 : days,
    hour: Math.floor(ms / 3_600_000),
    minute: Math.floor(ms / 60_000) % 60,
    second: Math.floor(ms / 1000) % 60,
    millisecond: ms % 1000,
  };
  const words = Object.entries(amounts)
    .filter(([, amount]) => amount > 0)
    .map(([unit, amount]) => `${amount} ${unit}${amount === 1 ? '' : 's'}`);
  return words.join(' ') || '0 seconds';
}

interface LuxonDuration {
  isLuxonDuration: true;
  toObject(): object;
}

/**
 * The cache key includes the option's name, because some options allow words that others do not.
 */
const parseText = memoize(1000, (_key, text: string, name: string) => {
  const doubts: Problem[] = [];
  const amounts = readAmounts(text, name, (doubt) => doubts.push(doubt));
  return { span: Object.freeze(toSpan(amounts, text, name)), doubt: doubts.at(0) };
});

function readParts(parts: object, name: string): Amounts {
  const amounts: Amounts = [];
  for (const [key, amount] of Object.entries(parts) as [string, unknown][]) {
    // Abbreviations of one or two letters are ambiguous: in Moment, `{ M: 1 }` is a month.
    const unit = key.length > 2 ? unitNamed(key) : undefined;
    if (!unit) {
      const fix = 'Use years, months, weeks, days, hours, minutes, seconds or milliseconds';
      throw refusal(name, parts, 'has a key that is not a unit', fix);
    }
    if (typeof amount === 'number') amounts.push([unit, amount]);
    else if (amount !== undefined) throw refusal(`${name}.${key}`, amount, 'is not a number', FIX);
  }
  if (amounts.length === 0) throw refusal(name, parts, 'has no amount', FIX);
  return amounts;
}

function toSpan(amounts: Amounts, input: unknown, name: string): Span {
  const span = { months: 0, days: 0, ms: 0 };
  for (const [unit, amount] of amounts) {
    if (!Number.isFinite(amount)) throw refusal(name, input, 'is not a finite amount', FIX);
    if (amount < 0) throw refusal(name, input, 'is negative', 'Give a length of zero or more');
    span[UNITS[unit].field] += amount * UNITS[unit].size;
  }
  if (averageLength(span) >= NEVER) throw tooLong(name, input);
  // A third of a year is not exact as a floating-point number.
  if (Math.abs(span.months - Math.round(span.months)) > 1e-9) {
    const fix = "Give whole months and days, such as '1 month 15 days'";
    throw refusal(name, input, 'has a fraction of a month, and months vary', fix);
  }
  span.months = Math.round(span.months);
  span.ms = Math.round(span.ms + (span.days % 1) * DAY);
  span.days = Math.floor(span.days);
  return span;
}

function tooLong(name: string, input: unknown): Error {
  return refusal(name, input, 'reaches past the year 9999', "Give less, such as '10 years'");
}
