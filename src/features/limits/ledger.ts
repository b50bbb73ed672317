import type { Limits } from '../../core/limits.js';
import { ownId } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';

/** A start counts this much longer than it must, as a handler begins a moment after it is noted. */
const MARGIN = 20;
/** The starts of one period are kept in about this many entries, however many they are. */
const ENTRIES = 64;

/** So many starts, none of them later than `at`. */
export interface Starts {
  at: number;
  count: number;
}

/** What one process may do, until its hold runs out. */
export interface Grant {
  id: string;
  /** How many may run at once. */
  slots: number;
  /** How many starts it may make, beyond those that it has reported. */
  starts: number;
  until: number;
}

/** How much of a topic's limits is in use. It is one cell, which all processes change in turn. */
export interface Ledger {
  /** Those of the process that wrote it last. */
  limits: Limits;
  holders: Grant[];
  /** Earliest first. */
  starts: Starts[];
}

export function ledgerIdOf(topic: string): string {
  return ownId('limit', topic);
}

/** As it stands at `now`. What cannot be read counts for nothing. */
export function readLedger(record: MessageRecord | null, now: number, own?: Limits): Ledger {
  const stored = (record?.payload ?? {}) as Partial<Ledger>;
  const limits = own ?? stored.limits ?? {};
  const listOf = <T extends object>(list: T[] | undefined, ...numbers: (keyof T)[]) =>
    (Array.isArray(list) ? list : []).filter((each) =>
      numbers.every((name) => Number.isFinite(each?.[name])),
    );
  const holders = listOf(stored.holders, 'slots', 'starts', 'until');
  // A process that has gone may have made all its starts, at the last moment.
  const unreported = holders
    .filter(({ until, starts }) => until <= now && starts > 0)
    .map(({ until, starts }) => ({ at: until, count: starts }));
  const ledger = { limits, holders: holders.filter(({ until }) => until > now), starts: [] };
  return withStarts(ledger, [...listOf(stored.starts, 'at', 'count'), ...unreported], now);
}

export function withStarts(ledger: Ledger, added: readonly Starts[], now: number): Ledger {
  const per = ledger.limits.rate?.per;
  if (per === undefined) return { ...ledger, starts: [] };
  const starts: Starts[] = [];
  const part = (at: number) => Math.floor((at * ENTRIES) / per);
  for (const { at, count } of [...ledger.starts, ...added].sort((a, b) => a.at - b.at)) {
    if (endOf(at, per) <= now) continue;
    const last = starts.at(-1);
    if (last && part(last.at) === part(at)) Object.assign(last, { at, count: last.count + count });
    else starts.push({ at, count });
  }
  return { ...ledger, starts };
}

/** When a start no longer counts. */
export function endOf(at: number, per: number): number {
  return at + per + MARGIN;
}

export function usageOf({ holders, starts }: Ledger): { slots: number; starts: number } {
  const sum = (numbers: number[]) => numbers.reduce((total, each) => total + each, 0);
  return {
    slots: sum(holders.map(({ slots }) => slots)),
    starts: sum(holders.map((holder) => holder.starts)) + sum(starts.map(({ count }) => count)),
  };
}

/** When nothing in it counts any more. */
export function lastsUntil({ limits, holders, starts }: Ledger): number {
  const last = starts.at(-1);
  return Math.max(
    0,
    ...holders.map(({ until }) => until),
    last ? endOf(last.at, limits.rate!.per) : 0,
  );
}
