import { isDeclared } from '../core/message/declared-id.js';
import { countsFromMonthEnd } from '../core/schedule/cron-matcher.js';
import type { MessageRecord, Priority } from './record.js';
import type { Filter } from './storage.js';

export { PRIORITIES, type Priority } from './record.js';

/**
 * The kinds of record. `format` comes first in the indexes that claims and most queries use, so
 * each format is a range that a query reads or skips as a whole. (`spansFormats` names the filters
 * that use other indexes.) 0.1.0 knows only `plain`, and leaves the others alone. There is no
 * format 2, because the conformance suite of 0.1.0 uses that number for an unknown format.
 */
export const Format = {
  /** A message that needs no `Extension`. */
  plain: 1,
  /** A message that is claimed like a `plain` one, but that 0.1.0 would mishandle. */
  extended: 3,
  /** A message with the priority `'high'`. */
  high: 4,
  /** A message with the priority `'low'`. */
  low: 5,
  /** An arrival: a message with a key, whose turn may not know of it yet. */
  arrived: 6,
  /**
   * A message with a key that waits for that key's turn. Claims ignore it, and `take` leases it.
   */
  lined: 7,
  /** An internal record. The process that holds its lease may run the messages of one key. */
  turn: 8,
  /** An internal record: a small value that processes share, and write with `swap`. */
  cell: 9,
  /**
   * An internal record that stays under the id of a message that has ended, for the period of its
   * `oncePer` or `keepResult`. A claim leases a due mark like a message, but no handler runs.
   * Pitstop settles it: it deletes the mark if the period has ended, and otherwise puts it off
   * until then.
   */
  mark: 10,
  /**
   * An internal record in which a process that delivers messages describes itself. It is written
   * with `swap`, as a `cell` is.
   */
  worker: 11,
  /**
   * A message whose journal 0.2.0 would misread, and so repeat or continue its steps. It has a
   * recorded failure, a pending try, a cancel or a begun undo, or a part of its journal is stored
   * outside the record. It is claimed like an `extended` message.
   */
  extendedJournal: 12,
  /** Like `extendedJournal`, with the priority `'high'`. */
  extendedJournalHigh: 13,
  /** Like `extendedJournal`, with the priority `'low'`. */
  extendedJournalLow: 14,
} as const;

/** The only format that a backend without `Extension` knows. */
export const FORMAT = Format.plain;
export const EXTENDED_FORMAT = Format.extended;

type Formats = readonly number[];

const { plain, extended, high, low, arrived, lined, turn, cell, mark } = Format;
const { extendedJournal, extendedJournalHigh, extendedJournalLow } = Format;

/** Each format of a message with steps, and the format that it takes with an extended journal. */
export const WITH_EXTENDED_JOURNAL: ReadonlyMap<number, number> = new Map([
  [extended, extendedJournal],
  [high, extendedJournalHigh],
  [low, extendedJournalLow],
]);
/** The formats of messages with an extended journal. */
export const EXTENDED_JOURNAL_FORMATS: Formats = [...WITH_EXTENDED_JOURNAL.values()];
/** The formats of messages with the priority `'high'`. */
export const HIGH_FORMATS: Formats = [high, extendedJournalHigh];
/** The formats of messages with the priority `'low'`. */
export const LOW_FORMATS: Formats = [low, extendedJournalLow];
const NORMAL_FORMATS: Formats = [plain, extended, extendedJournal];

/** All the formats that this release knows. */
export const FORMATS: Formats = Object.values(Format);
/** The formats of messages. Queries and bulk operations see only these. */
export const MESSAGE_FORMATS: Formats = [
  plain,
  extended,
  high,
  low,
  arrived,
  lined,
  ...EXTENDED_JOURNAL_FORMATS,
];
/** The formats of messages with a key. */
export const KEYED_FORMATS: Formats = [arrived, lined];
/** The formats whose due records `countFiner` counts: the messages with a key, and the turns. */
export const FINER_FORMATS: Formats = [arrived, lined, turn];
/** The formats that `nextDue` looks at, and whose writes cause wake-ups. */
export const DUE_FORMATS: Formats = [
  plain,
  extended,
  high,
  low,
  arrived,
  turn,
  mark,
  ...EXTENDED_JOURNAL_FORMATS,
];
/** The formats that a claim reports to `Claim.met`, and does not lease. */
export const MET_FORMATS: Formats = [arrived, cell];

/** Returns the formats that a claim leases, by priority: `high` first, and `low` last. */
export function claimedFormats(claim: { turnEnd?: number }): Record<Priority, Formats> {
  const normal = claim.turnEnd === undefined ? NORMAL_FORMATS : [...NORMAL_FORMATS, turn, mark];
  return { high: HIGH_FORMATS, normal, low: LOW_FORMATS };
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
  if (HIGH_FORMATS.includes(format)) return 'high';
  return LOW_FORMATS.includes(format) ? 'low' : 'normal';
}

/** Returns the format that a message with steps takes if its journal is extended. */
export function withExtendedJournal(format: number): number {
  return WITH_EXTENDED_JOURNAL.get(format) ?? format;
}

/** The reverse of `withExtendedJournal`. It returns any other format unchanged. */
export function withoutExtendedJournal(format: number): number {
  const pair = [...WITH_EXTENDED_JOURNAL].find(([, newer]) => newer === format);
  return pair ? pair[0] : format;
}

/** Returns the formats of the records that a filter can match. */
export function formatsOf({
  key,
  priority,
  marks,
}: Pick<Filter, 'key' | 'priority' | 'marks'>): Formats {
  if (marks === 'only') return [mark];
  const all = key === undefined ? MESSAGE_FORMATS : KEYED_FORMATS;
  const formats: Formats = priority ? all.filter((format) => priorityOf(format) === priority) : all;
  return marks ? [...formats, mark] : formats;
}

/**
 * Returns whether the records of a filter are found through an index that covers all formats
 * together, and not through one range for each format.
 */
export function spansFormats({ key, ids, tag, recurring, only }: Filter): boolean {
  return (key ?? ids ?? tag) !== undefined || recurring === true || only === 'retrying';
}

/**
 * Returns the format that `record` needs for its present fields. This only chooses between `plain`
 * and `extended`: a key, a priority or an extended journal decides the format by itself.
 */
export function formatFor(record: MessageRecord): number {
  const { format, schedule, retry, terms, summary } = record;
  if (format !== plain && format !== extended) return format;
  const usesNewerOption =
    schedule?.rrule ?? retry?.delays ?? (schedule?.cron && countsFromMonthEnd(schedule.cron));
  // 0.1.0 may share the store, and it fails to boot if the id of a schedule that it declares has
  // any format but `plain`. So a declared schedule that only has terms, such as a pause, stays
  // `plain`, and 0.1.0 ignores those terms. One that needs `extended` is stored under the id
  // `pitstop:extended-schedule:<topic>`, to which producer/declare.ts moves it.
  return usesNewerOption || summary || (terms && !isDeclared(record)) ? extended : plain;
}
