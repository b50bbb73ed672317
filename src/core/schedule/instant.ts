import { types } from 'node:util';
import { type OnAmbiguous, refusal, refuseAmbiguous, temporalKind } from './input.js';
import { FIX, type ParsedInstant, readText } from './instant-text.js';
import { EARLIEST, NEVER } from './schedule.js';
import { parseZone } from './zone.js';

/**
 * A `Date`, text in ISO 8601 or as in a mail header, epoch milliseconds, or a Luxon, Day.js, Moment
 * or Temporal value. Text with no `Z` or offset, and a plain Temporal date, need the `timeZone`
 * option.
 */
export type Instant =
  | Date
  | string
  | number
  | { toJSDate(): Date }
  | { toDate(): Date }
  | { readonly epochMilliseconds: number }
  | { readonly [Symbol.toStringTag]: 'Temporal.PlainDateTime' | 'Temporal.PlainDate' };

/**
 * Separates epoch milliseconds from epoch seconds. As milliseconds this number is in March 1973,
 * and as seconds it is in the year 5138.
 */
const LEAST_EPOCH = 1e11;

/** Parses an `Instant` to whole epoch milliseconds. `name` is the option that errors mention. */
export function parseInstant(input: unknown, name: string, timeZone?: string): number {
  return readInstant(input, name, timeZone).time;
}

export function readInstant(
  input: unknown,
  name: string,
  timeZone?: string,
  onAmbiguous: OnAmbiguous = refuseAmbiguous,
): ParsedInstant {
  const parsed = read(input, name, timeZone, onAmbiguous);
  const { time } = parsed;
  if (Number.isNaN(time)) throw refusal(name, input, 'is not a valid date', FIX);
  if (time < EARLIEST) throw refusal(name, input, 'is before the year 1', FIX);
  if (time >= NEVER) throw refusal(name, input, 'is not before 31 December 9999', FIX);
  return parsed;
}

/**
 * Distinguishes `store(message, when)` from `store(message, options)`. It does not validate the
 * instant.
 */
export function looksLikeInstant(value: unknown): boolean {
  if (typeof value !== 'object' || value === null || types.isDate(value)) return true;
  const { toDate, toJSDate, epochMilliseconds } = value as Record<string, unknown>;
  return (
    typeof toDate === 'function' ||
    typeof toJSDate === 'function' ||
    typeof epochMilliseconds === 'number' ||
    'isLuxonDuration' in value ||
    temporalKind(value) !== undefined
  );
}

function read(
  input: unknown,
  name: string,
  timeZone: string | undefined,
  onAmbiguous: OnAmbiguous,
): ParsedInstant {
  if (types.isDate(input)) return { time: input.getTime() };
  if (typeof input === 'number') return { time: readEpoch(input, name) };
  if (typeof input === 'string') return readText(input, name, timeZone, onAmbiguous);
  if (input === undefined || input === null) throw refusal(name, input, 'is no date', FIX);

  if (typeof input === 'object') {
    const value = input as Record<string, unknown> & Zoned & { toJSON(): string };
    if (typeof value.epochMilliseconds === 'number') {
      return { time: Math.ceil(value.epochMilliseconds), ...zoneAndOffsetOf(value) };
    }
    if (temporalKind(value)?.startsWith('PlainDate')) {
      return readText(value.toJSON().replace(/\[.*/, ''), name, timeZone, onAmbiguous);
    }
    const convert = value.toJSDate ?? value.toDate;
    const date: unknown = typeof convert === 'function' && convert.call(value);
    if (types.isDate(date)) return { time: date.getTime(), ...zoneAndOffsetOf(value) };
  }
  throw refusal(name, input, 'is not a date', FIX);
}

interface Zoned {
  /** These two fields come from Temporal. */
  timeZoneId?: string;
  offsetNanoseconds?: number;
  /** This field comes from Luxon. */
  zone?: { type?: string; name?: string };
}

/** A Luxon value in the host's default zone counts as having no zone, as the caller named none. */
function zoneAndOffsetOf({
  timeZoneId,
  offsetNanoseconds,
  zone,
}: Zoned): Omit<ParsedInstant, 'time'> {
  const offset = offsetNanoseconds && offsetNanoseconds / 1e6;
  const named = timeZoneId ?? (zone?.type === 'iana' ? zone.name : undefined);
  try {
    return { offset, zone: named && parseZone(named) };
  } catch {
    // Temporal allows an offset as `timeZoneId`, which `parseZone` refuses.
    return { offset };
  }
}

function readEpoch(epoch: number, name: string): number {
  if (epoch < LEAST_EPOCH / 1000) {
    const fix = `${FIX}; for a delay, use \`in\``;
    throw refusal(name, epoch, 'is too small for epoch milliseconds', fix);
  }
  if (epoch < LEAST_EPOCH) {
    const fix = `Give epoch milliseconds (${Math.round(epoch * 1000)}); for a delay, use \`in\``;
    throw refusal(name, epoch, 'looks like seconds', fix);
  }
  if (epoch >= 1e15 && epoch < 1e19) {
    throw refusal(name, epoch, 'looks like microseconds or nanoseconds', FIX);
  }
  return Math.ceil(epoch);
}
