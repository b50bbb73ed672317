import type { Deadline } from '../core/deadline.js';
import type { Payload } from '../core/message/bson.js';

export const HISTORY_OUTCOMES = ['acked', 'nacked', 'snoozed', 'dead', 'expired'] as const;
export type HistoryOutcome = (typeof HISTORY_OUTCOMES)[number];
export const MAX_RANK = 6;

/**
 * Rows about attempts, in a collection of their own. Until `open` has made that, reads find nothing.
 * Places are compared byte by byte.
 */
export interface HistoryStorage {
  /** Creates what is missing. Safe when several processes do it at once. */
  open(deadline?: Deadline): Promise<void>;
  /** Inserts each row whose `place` is not taken. In a `session`, none is. */
  add(rows: readonly HistoryRow[], session?: unknown, deadline?: Deadline): Promise<void>;
  /** From the highest `place` down. */
  find(query: HistoryQuery, deadline?: Deadline): Promise<HistoryRow[]>;
  /** By outcome. It may leave out one that has no row. */
  count(span: HistorySpan, deadline?: Deadline): Promise<Partial<Record<HistoryOutcome, number>>>;
  /** Up to `limit` of the rows of this `rank` or a higher one, in any order. */
  sample(span: HistorySpan, rank: number, limit: number, deadline?: Deadline): Promise<Timing[]>;
  /** Those that have a row. Its cost must not grow with the number of rows. */
  topics(deadline?: Deadline): Promise<string[]>;
  /** Deletes the first `limit` rows of the span. Gives how many it found. */
  prune(span: HistorySpan, limit: number, deadline?: Deadline): Promise<number>;
}

export interface HistoryRow extends Timing {
  /** Unique, and in order of time. */
  place: string;
  id: string;
  topic: string;
  key: string | null;
  outcome: HistoryOutcome;
  /** From 0 to `MAX_RANK`, and drawn by lot. Each has about a quarter of the rows of the one before. */
  rank: number;
  /** All that no query looks at. `null` only when what is stored cannot be read. */
  details: Payload | null;
}

/** In milliseconds. Each is `null` where it does not apply. */
export interface Timing {
  lateness: number | null;
  duration: number | null;
}

export interface HistoryQuery {
  id?: string;
  idPrefix?: string;
  topic?: string;
  key?: string;
  outcome?: HistoryOutcome;
  /** Only rows with a lower `place`. */
  before?: string;
  limit: number;
}

/** One topic's rows from one place up to below another. */
export interface HistorySpan {
  topic: string;
  from: string;
  before: string;
}

/**
 * No index has the rows of a prefix in order of time. So a backend first looks through this many of
 * the newest rows, which is enough for a common prefix, and only then sorts all those of the prefix.
 */
export const RECENT_ROWS = 3_000;

export function ranksFrom(rank: number): number[] {
  return Array.from({ length: MAX_RANK - rank + 1 }, (_, index) => rank + index);
}

/** The acks are what is left, as only the other outcomes have an index. */
export function withAcks(total: number, others: { outcome: HistoryOutcome; count: number }[]) {
  const acked = others.reduce((left, { count }) => left - count, total);
  const counts = others.map(({ outcome, count }) => [outcome, count] as const);
  return { ...Object.fromEntries(counts), acked: Math.max(0, acked) };
}
