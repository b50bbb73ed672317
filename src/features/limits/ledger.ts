// The contents of a ledger, and pure functions on them. limited-source.ts explains the protocol.
import type { Limits } from '../../core/limits.js';
import { ownId } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';

/**
 * A start counts against the rate for this many milliseconds beyond `per`, because the handler is
 * called a moment after the time of its start is recorded.
 */
const MARGIN = 20;
/**
 * A period is divided into this many buckets, and the starts of one bucket share an entry. So the
 * size of a ledger does not grow with the rate.
 */
const BUCKETS = 64;

/** A group of `count` starts, of which the latest was at `at`. */
export interface Starts {
  at: number;
  count: number;
}

/** The permits that one process has taken from the ledger. */
export interface Grant {
  id: string;
  /** How many jobs the process may run at once. It is 0 if the topic has no `concurrency`. */
  slots: number;
  /** How many jobs the process may start, beyond the starts that it has reported. */
  starts: number;
  /** When the grant expires, unless the process renews it. */
  until: number;
}

/** How much of a topic's limits is in use. It is the payload of a cell that all processes share. */
export interface Ledger {
  /** The limits that were in force when the ledger was last written. */
  limits: Limits;
  holders: Grant[];
  /** The reported starts that still count against the rate, earliest first. */
  starts: Starts[];
}

export function ledgerIdOf(topic: string): string {
  return ownId('limit', topic);
}

/**
 * Returns the ledger in `record` as it is at `now`, without expired grants and starts. Malformed
 * entries are ignored. `ownLimits`, if it is given, replaces the stored limits.
 */
export function readLedger(record: MessageRecord | null, now: number, ownLimits?: Limits): Ledger {
  const stored = (record?.payload ?? {}) as Partial<Ledger>;
  const limits = ownLimits ?? stored.limits ?? {};
  const validEntries = <T extends object>(list: T[] | undefined, ...numbers: (keyof T)[]) =>
    (Array.isArray(list) ? list : []).filter((each) =>
      numbers.every((name) => Number.isFinite(each?.[name])),
    );
  const holders = validEntries(stored.holders, 'slots', 'starts', 'until');
  // The process of an expired grant has probably crashed, and nobody knows which of its permits it
  // used. So assume that it made all those starts, at the last possible moment.
  const unreported = holders
    .filter(({ until, starts }) => until <= now && starts > 0)
    .map(({ until, starts }) => ({ at: until, count: starts }));
  const ledger = { limits, holders: holders.filter(({ until }) => until > now), starts: [] };
  return withStarts(ledger, [...validEntries(stored.starts, 'at', 'count'), ...unreported], now);
}

/**
 * Returns the limits that the code of the ledger's last writer declares. A ledger that 0.2.0 wrote
 * has no `declared`, since its `limits` are those of the code.
 */
export function declaredIn(record: MessageRecord | null): Limits | undefined {
  const stored = (record?.payload ?? {}) as { declared?: Limits; limits?: Limits };
  return stored.declared ?? stored.limits;
}

/**
 * Returns a copy of `ledger` that includes the `added` starts, and none that has stopped counting.
 * The starts of one bucket are merged under the latest of their times, so a start may count for
 * slightly too long, but never for too short a time.
 */
export function withStarts(ledger: Ledger, added: readonly Starts[], now: number): Ledger {
  const per = ledger.limits.rate?.per;
  if (per === undefined) return { ...ledger, starts: [] };
  const starts: Starts[] = [];
  const bucketOf = (at: number) => Math.floor((at * BUCKETS) / per);
  for (const { at, count } of [...ledger.starts, ...added].sort((a, b) => a.at - b.at)) {
    if (endOf(at, per) <= now) continue;
    const last = starts.at(-1);
    if (last && bucketOf(last.at) === bucketOf(at)) {
      last.at = at;
      last.count += count;
    } else {
      starts.push({ at, count });
    }
  }
  return { ...ledger, starts };
}

/** Returns when a start that was made at `at` stops counting against the rate. */
export function endOf(at: number, per: number): number {
  return at + per + MARGIN;
}

/** Returns how many slots and starts are in use. Permits that are granted count as used. */
export function usageOf({ holders, starts }: Ledger): { slots: number; starts: number } {
  const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);
  return {
    slots: sum(holders.map(({ slots }) => slots)),
    starts: sum(holders.map((holder) => holder.starts)) + sum(starts.map(({ count }) => count)),
  };
}

/**
 * Returns when the rate next allows a start, which is `now` if it does already. It is `Infinity` if
 * the grants alone use the rate up.
 */
export function nextStartAt(ledger: Ledger, now: number): number {
  const { rate } = ledger.limits;
  let used = usageOf(ledger).starts;
  if (!rate || used < rate.max) return now;
  for (const { at, count } of ledger.starts) {
    used -= count;
    if (used < rate.max) return endOf(at, rate.per);
  }
  return Infinity;
}

/** Returns when the last grant or start in a ledger expires, or 0 if it has none. */
export function lastsUntil({ limits, holders, starts }: Ledger): number {
  const last = starts.at(-1);
  return Math.max(
    0,
    ...holders.map(({ until }) => until),
    last ? endOf(last.at, limits.rate!.per) : 0,
  );
}
