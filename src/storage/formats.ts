import { isDeclared } from '../core/message/declared-id.js';
import { countsFromMonthEnd } from '../core/schedule/cron-matcher.js';
import type { MessageRecord } from './record.js';
import type { Filter } from './storage.js';

/**
 * A record's `format` comes first in every index, so each is a range that is read or passed over as
 * a whole. The first release knows only `plain`, and leaves the others alone. There is no 2, which
 * its conformance suite stores as a format that nobody knows.
 */
export const Format = {
  plain: 1,
  /** As `plain`, for a message that the first release would mishandle. */
  extended: 3,
  high: 4,
  low: 5,
  /** A message with a key, of which no process has taken note. */
  arrived: 6,
  /** A message with a key, which waits for that key's turn. */
  lined: 7,
  /** Not a message: whoever holds its lease may run the messages of one key. */
  turn: 8,
  /** Not a message: a small value that processes share. */
  cell: 9,
  /** Not a message: what is left of one with `oncePer`, under its id, until that runs out. */
  mark: 10,
  /** Not a message: a process that delivers, as it last told of itself. It is written as a `cell` is. */
  worker: 11,
} as const;

export const FORMAT = Format.plain;
export const EXTENDED_FORMAT = Format.extended;

type Formats = readonly number[];

const { plain, extended, high, low, arrived, lined, turn, cell, mark } = Format;

export const FORMATS: Formats = Object.values(Format);
/** What queries and bulk operations see. */
export const MESSAGE_FORMATS: Formats = [plain, extended, high, low, arrived, lined];
export const KEYED_FORMATS: Formats = [arrived, lined];
/** What `nextDue` and wake-ups see. */
export const DUE_FORMATS: Formats = [plain, extended, high, low, arrived, turn, mark];
/** What a claim tells of, and does not lease. */
export const MET_FORMATS: Formats = [arrived, cell];

export const PRIORITIES = ['high', 'normal', 'low'] as const;
export type Priority = (typeof PRIORITIES)[number];

/** What a claim leases, in this order. */
export function claimedFormats(claim: { turnEnd?: number }): Record<Priority, Formats> {
  const normal = claim.turnEnd === undefined ? [plain, extended] : [plain, extended, turn, mark];
  return { high: [high], normal, low: [low] };
}

type HasFormat = { format: number };

export function isMessage({ format }: HasFormat): boolean {
  return MESSAGE_FORMATS.includes(format);
}

export function isKeyed({ format }: HasFormat): boolean {
  return KEYED_FORMATS.includes(format);
}

export function isArrival({ format }: HasFormat): boolean {
  return format === arrived;
}

export function isTurn({ format }: HasFormat): boolean {
  return format === turn;
}

export function isCell({ format }: HasFormat): boolean {
  return format === cell;
}

export function isMark({ format }: HasFormat): boolean {
  return format === mark;
}

export function priorityOf(format: number): Priority {
  return format === high ? 'high' : format === low ? 'low' : 'normal';
}

/** The formats of the messages that a filter can match. */
export function formatsOf({ key, priority }: { key?: string; priority?: Priority }): Formats {
  const formats = key === undefined ? MESSAGE_FORMATS : KEYED_FORMATS;
  return priority ? formats.filter((format) => priorityOf(format) === priority) : formats;
}

/** Whether a filter's records are found by an index that holds all formats together. */
export function spansFormats({ key, ids, recurring, only }: Filter): boolean {
  return key !== undefined || ids !== undefined || recurring === true || only === 'retrying';
}

/** The format that `record` needs as it now is. A key or a priority decides it alone. */
export function formatFor(record: MessageRecord): number {
  const { format, schedule, retry, terms, summary } = record;
  if (format !== plain && format !== extended) return format;
  const isNewer =
    schedule?.rrule ?? retry?.delays ?? (schedule?.cron && countsFromMonthEnd(schedule.cron));
  // The first release must boot on a declared schedule, and so is left to ignore its terms.
  return isNewer || summary || (terms && !isDeclared(record)) ? extended : plain;
}
