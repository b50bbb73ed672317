/** A length of time. Months and days follow a calendar; milliseconds are fixed. */
export interface Span {
  months: number;
  days: number;
  ms: number;
}

/** Decides what happens to the occurrences that passed during downtime or a long run. */
export type MissedPolicy = 'once' | 'all' | 'skip';

export function isMissedPolicy(value: unknown): value is MissedPolicy {
  return value === 'once' || value === 'all' || value === 'skip';
}

/** A recurrence as it is stored: plain JSON, with times in epoch milliseconds. */
export interface Schedule {
  /** Exactly one of `every`, `cron` and `rrule` is set. */
  every: Span | null;
  cron: string | null;
  /** Only a record of the extended format has this field. */
  rrule?: string;
  timeZone: string;
  /** The `start` that the caller gave, if any. */
  start: number | null;
  /** The time from which intervals are counted: `start`, or else the time of the first store. */
  anchor: number;
  /** Exclusive. */
  end: number | null;
  limit: number | null;
  missed: MissedPolicy;
  // `reschedule`, `runNow` and edits set the remaining fields. 0.1.0 ignores them.
  /**
   * A moved occurrence. It is due at `to`, and replaces every occurrence up to `from`. No regular
   * occurrence comes before `to`.
   */
  moved?: Move;
  /** Occurrences that were delivered ahead of their time, before an edit. */
  served?: number[];
  editedAt?: number;
  /** When `runNow` last added an occurrence. It shows that a run has followed a dead one. */
  addedAt?: number;
}

export interface Move {
  from: number;
  to: number;
}

/** An occurrence that is overdue by more than this many milliseconds counts as missed. */
export const GRACE = 60_000;

/** The start of the year 1: no earlier instant is accepted. */
export const EARLIEST = Date.parse('0001-01-01T00:00:00Z');

/** A time that is never reached: no message is due at or after it. */
export const NEVER = Date.UTC(9999, 11, 31);

export function isTime(value: unknown): boolean {
  return Number.isSafeInteger(value) && (value as number) >= EARLIEST && (value as number) < NEVER;
}

/** Whether two schedules recur alike. `anchor` is ignored, because it differs for each store. */
export function sameSchedule(a: Schedule, b: Schedule): boolean {
  return (
    a.every?.months === b.every?.months &&
    a.every?.days === b.every?.days &&
    a.every?.ms === b.every?.ms &&
    a.cron === b.cron &&
    a.rrule === b.rrule &&
    a.timeZone === b.timeZone &&
    a.start === b.start &&
    a.end === b.end &&
    a.limit === b.limit &&
    a.missed === b.missed
  );
}
