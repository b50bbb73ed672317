import { types } from 'node:util';
import { parseDuration } from './duration.js';
import { refusal, temporalKind, tidy } from './input.js';
import { EARLIEST, NEVER } from './schedule.js';
import { fromWall, parseZone } from './zone.js';

/**
 * A `Date`, ISO 8601 text, epoch milliseconds, or a Luxon, Day.js, Moment or Temporal value.
 * Text with no `Z` or offset, and a plain Temporal date, need the `timeZone` option.
 */
export type Instant =
  | Date
  | string
  | number
  | { toJSDate(): Date }
  | { toDate(): Date }
  | { readonly epochMilliseconds: number }
  | { readonly [Symbol.toStringTag]: 'Temporal.PlainDateTime' | 'Temporal.PlainDate' };

const FIX = "Give a Date, epoch milliseconds, or text such as '2027-01-31T09:00:00Z'";

/** As milliseconds, anything less is before March 1973; as seconds, this is the year 5138. */
const LEAST_EPOCH = 1e11;

const DATE = /(?<year>\d{4})(?<dash>-?)(?<month>\d\d)\k<dash>(?<day>\d\d)/;
const TIME =
  /(?<hour>\d\d|\d(?=:))(?::?(?<minute>\d\d)(?::?(?<second>\d\d)(?:[.,](?<part>\d+))?)?)?/;
const OFFSET =
  /(?<utc>Z|UTC|GMT)?(?:(?<sign>[+-])(?<hours>\d\d|\d(?!\d))(?::?(?<minutes>[0-5]\d))?)?/;
const ISO = new RegExp(
  `^${DATE.source}(?:(?: ?T ?| )${TIME.source} ?${OFFSET.source})?(?:\\[(?<zone>.+)\\])?$`,
  'i',
);

/** Whole epoch milliseconds. `name` is the option that `input` was given for. */
export function parseInstant(input: unknown, name: string, timeZone?: string): number {
  const time = read(input, name, timeZone);
  if (Number.isNaN(time)) throw refusal(name, input, 'is not a valid date', FIX);
  if (time < EARLIEST) throw refusal(name, input, 'is before the year 1', FIX);
  if (time >= NEVER) throw refusal(name, input, 'is not before 31 December 9999', FIX);
  return time;
}

/** Tells `store(message, when)` from `store(message, options)`. It may still be a bad instant. */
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

function read(input: unknown, name: string, timeZone?: string): number {
  if (types.isDate(input)) return input.getTime();
  if (typeof input === 'number') return readEpoch(input, name);
  if (typeof input === 'string') return readText(input, name, timeZone);
  if (input === undefined || input === null) throw refusal(name, input, 'is no date', FIX);

  if (typeof input === 'object') {
    const value = input as Record<string, unknown> & { toJSON(): string };
    if (typeof value.epochMilliseconds === 'number') return Math.ceil(value.epochMilliseconds);
    if (temporalKind(value)?.startsWith('PlainDate')) {
      return readText(value.toJSON().replace(/\[.*/, ''), name, timeZone);
    }
    const convert = value.toJSDate ?? value.toDate;
    const date: unknown = typeof convert === 'function' && convert.call(value);
    if (types.isDate(date)) return date.getTime();
  }
  throw refusal(name, input, 'is not a date', FIX);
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

function readText(input: string, name: string, timeZone?: string): number {
  const text = tidy(input, name);
  const found = /^\d+$/.test(text) ? undefined : ISO.exec(text)?.groups;
  if (!found) throw refusal(name, input, ...whyUnread(text));

  const { year, month, day, hour = '0', minute = '00', second = '00', part = '' } = found;
  const written = `${year}-${month}-${day}T${hour.padStart(2, '0')}:${minute}:${second}`;
  const wall = Date.parse(`${written}.${part.padEnd(3, '0').slice(0, 3)}Z`);
  // Date.parse rolls 30 February over into March.
  if (Number.isNaN(wall) || !new Date(wall).toISOString().startsWith(written)) {
    const fix = 'Give a day that the month has, and a time from 00:00 to 23:59:59';
    throw refusal(name, input, 'does not exist on the calendar', fix);
  }

  const { utc, sign, hours = '0', minutes = '0', zone = timeZone } = found;
  if (Number(hours) > 18) throw refusal(name, input, 'has an offset that no zone has', FIX);
  const offset = (Number(hours) * 60 + Number(minutes)) * 60_000;
  if (utc || sign) return sign === '-' ? wall + offset : wall - offset;
  if (zone !== undefined) return fromWall(wall, parseZone(zone, found.zone && name));
  const fix = `Add Z or an offset, as in '${written}Z', or set \`timeZone\``;
  throw refusal(name, input, 'has no time zone', fix);
}

function whyUnread(text: string): [cause: string, fix: string] {
  if (/^\d{1,2}[/.-] ?\d{1,2}[/.-] ?\d{2,4}\b/.test(text)) {
    const fix = "Write the year, month and day, as in '2027-04-03T09:00:00Z'";
    return ['is ambiguous: the day or the month may come first', fix];
  }
  if (/^\d+$/.test(text)) return ['is digits as text', FIX];
  if (isDuration(text.replace(/^in /i, ''))) {
    return ['looks like a duration', "For a delay, use `in`, as in { in: '15 minutes' }"];
  }
  return ['is not an ISO 8601 date', FIX];
}

function isDuration(text: string): boolean {
  try {
    return Boolean(parseDuration(text, 'in'));
  } catch {
    return false;
  }
}
