import type { Deadline } from '../core/deadline.js';
import type { Payload } from '../core/message/bson.js';

export const HISTORY_OUTCOMES = [
  'acked',
  'nacked',
  'snoozed',
  'dead',
  'expired',
  'cancelled',
] as const;
export type HistoryOutcome = (typeof HISTORY_OUTCOMES)[number];
/** The highest `rank` that a history row can have. */
export const MAX_RANK = 6;

/**
 * Stores one row for each attempt, in a table or collection of its own. Until `open` has created
 * that, reads must find nothing and must not fail. Compare each `place` byte by byte.
 */
export interface HistoryStorage {
  /**
   * Creates the table and its indexes if they are missing. It must be safe for several processes to
   * call this at the same time.
   */
  open(deadline?: Deadline): Promise<void>;
  /**
   * Inserts the rows, and skips any whose `place` is already stored. With a `session`, the caller
   * guarantees that none is.
   */
  add(rows: readonly HistoryRow[], session?: unknown, deadline?: Deadline): Promise<void>;
  /** Returns up to `query.limit` matching rows, in descending order of `place`: newest first. */
  find(query: HistoryQuery, deadline?: Deadline): Promise<HistoryRow[]>;
  /** Counts the rows of the span by outcome. An outcome that has no row may be left out. */
  count(span: HistorySpan, deadline?: Deadline): Promise<Partial<Record<HistoryOutcome, number>>>;
  /**
   * Returns the timings of up to `limit` rows of the span whose rank is `rank` or higher, in any
   * order.
   */
  sample(span: HistorySpan, rank: number, limit: number, deadline?: Deadline): Promise<Timing[]>;
  /** Returns the topics that have a row. Its cost must not grow with the number of rows. */
  topics(deadline?: Deadline): Promise<string[]>;
  /** Deletes the oldest `limit` rows of the span. Returns how many rows it found to delete. */
  prune(span: HistorySpan, limit: number, deadline?: Deadline): Promise<number>;
  /**
   * Like `PitstopStorage.indexTags`, and does nothing if the table is missing. A history with this
   * method must store `HistoryRow.tags`, apply `HistoryQuery.tag`, and have the next two methods.
   */
  indexTags?(deadline?: Deadline): Promise<void>;
  /** Deletes up to `limit` of the matching rows, and returns how many it has deleted. */
  remove?(filter: HistoryFilter, limit: number, deadline?: Deadline): Promise<number>;
  /** Returns up to `query.limit` rows whose id has the prefix, sorted by id and then by `place`. */
  scan?(query: HistoryScan, deadline?: Deadline): Promise<HistoryRow[]>;
}

/** Selects the rows that `remove` deletes. */
export type HistoryFilter =
  { tag: string } | { key: string } | { idPrefix: string } | { places: readonly string[] };

export interface HistoryScan {
  idPrefix: string;
  /** The last row of the previous page. Return only rows that sort after it. */
  after?: Pick<HistoryRow, 'id' | 'place'>;
  limit: number;
}

/** The history of one attempt. `id`, `topic` and `key` are those of its message. */
export interface HistoryRow extends Timing {
  /** The primary key: unique text that sorts in order of time. */
  place: string;
  id: string;
  topic: string;
  key: string | null;
  /** Present only if the message has tags. */
  tags?: readonly string[];
  outcome: HistoryOutcome;
  /**
   * A random number from 0 to `MAX_RANK`, by which `sample` picks rows. Each rank has about a
   * quarter as many rows as the rank below it.
   */
  rank: number;
  /**
   * The remaining fields, which no query filters by. It is `null` only if the stored value cannot
   * be decoded.
   */
  details: Payload | null;
}

/**
 * How late an attempt started and how long it ran, in milliseconds. Each is `null` if it does not
 * apply.
 */
export interface Timing {
  lateness: number | null;
  duration: number | null;
}

/** Selects the rows that match all the fields that are given. */
export interface HistoryQuery {
  id?: string;
  idPrefix?: string;
  topic?: string;
  key?: string;
  tag?: string;
  outcome?: HistoryOutcome;
  /** Matches only rows whose `place` is lower than this. */
  before?: string;
  limit: number;
}

/** The rows of one topic with `from <= place < before`. */
export interface HistorySpan {
  topic: string;
  from: string;
  before: string;
}

/**
 * No index sorts the rows of an `idPrefix` by time. So `find` first searches this many of the
 * newest rows, which is enough for a common prefix. Only if that finds too few does it sort all the
 * rows of the prefix.
 */
export const RECENT_ROWS = 3_000;

/** Returns the ranks from `rank` up to `MAX_RANK`. */
export function ranksFrom(rank: number): number[] {
  return Array.from({ length: MAX_RANK - rank + 1 }, (_, index) => rank + index);
}

/**
 * Returns the counts of all outcomes. Only outcomes other than `acked` are indexed, so the acks are
 * counted by subtracting the `others` from the `total`.
 */
export function withAcks(total: number, others: { outcome: HistoryOutcome; count: number }[]) {
  const acked = others.reduce((left, { count }) => left - count, total);
  const counts = others.map(({ outcome, count }) => [outcome, count] as const);
  return { ...Object.fromEntries(counts), acked: Math.max(0, acked) };
}
