import { isDeepStrictEqual } from 'node:util';
import { passes } from '../core/input/values.js';
import { checkSchedule } from '../core/schedule/check.js';
import { afterEdit } from '../core/schedule/edit.js';
import { isTime, sameSchedule } from '../core/schedule/schedule.js';
import { claimedFormats, Format, formatFor, FORMATS } from './formats.js';
import { beginningWithTerms, hasSameTerms, isWithinOncePer } from './inheritance.js';
import { hasPendingUndos } from './journal.js';
import { Standing, stateOf, tiesOf, type Existing } from './record.js';
import type { Beginning, Claim, Edit, Met, Put, PutPlan, Quota } from './storage.js';

export type { Existing };

/** The bytes of payloads that one claim may lease: as much as MongoDB puts in one response. */
export const CLAIM_BYTES = 16 * 2 ** 20;

/**
 * Decides what a put must write. `existing` is the record that is stored under its id, if any.
 * Every backend calls this, so that they all decide alike.
 */
export function planPut(put: Put, existing: Existing | undefined, now: number): PutPlan {
  const { topic, format, schedule, dueAt } = put.record;
  if (!existing) return planWrite('insert', put, now);
  const isMark = existing.format === Format.mark;
  if (!FORMATS.includes(existing.format) || (existing.topic !== topic && !isMark)) {
    return { action: 'refuse', topic: existing.topic, format: existing.format };
  }

  // An earlier try of this same put has been applied.
  if (put.repeated && existing.version === put.record.version) return { action: 'refresh', dueAt };
  if (isWithinOncePer(put.asked ?? put.record, existing, now)) {
    return { action: 'keep', dueAt: existing.dueAt };
  }

  // A turn that is due and not leased keeps its position in the queue. Any other turn is replaced,
  // so that it is claimed again soon.
  if (format === Format.turn && existing.leaseEnd === null && existing.visibleAt <= now) {
    return { action: 'keep', dueAt: existing.dueAt };
  }

  if (put.onlyNew && !isMark) return { action: 'keep', dueAt: existing.dueAt };
  const state = stateOf(existing, now);
  if (state === 'dead' || isMark) {
    return withTies(existing, planWrite('replace', put, now, existing));
  }

  // A call that has not learnt of its cancel may store its own id again to go on with a loop, which
  // would erase the cancel.
  if (hasPendingUndos(existing.summary) || existing.summary?.wasInterrupted) {
    return { action: 'refuse', topic, format: existing.format, isUndoing: true };
  }

  // `'keep'` does not keep a one-off without steps that is already running. Its handler may have
  // read its data before this store, and its ack deletes the record, so the new request would be
  // lost. If `attempts` is 0, the lease belongs to an older version, and the stored version has not
  // started yet.
  const isRunningOneOff =
    state === 'running' && existing.attempts > 0 && !existing.schedule && !existing.summary;
  // Nor does it keep a cancelled message, which a worker is about to delete.
  const canKeep = !isRunningOneOff && !existing.summary?.isCancelled;
  if (put.ifExists === 'keep' && canKeep) return { action: 'keep', dueAt: existing.dueAt };
  const hasSameSchedule =
    schedule && existing.schedule && sameSchedule(schedule, existing.schedule);
  if (hasSameSchedule && hasSameTerms(put.record, existing)) {
    const keepsFormat = formatFor({ ...put.record, terms: existing.terms }) === existing.format;
    if (keepsFormat) return { action: 'refresh', dueAt: existing.dueAt };
  }
  return withTies(existing, planWrite('replace', put, now, existing, existing));
}

/** Adds the ties of the replaced record to a `replace` plan. */
function withTies(existing: Existing, plan: PutPlan): PutPlan {
  const ties = tiesOf(existing);
  return ties && plan.action === 'replace' ? { ...plan, ties } : plan;
}

/**
 * Plans an insert or a replace. A backend writes the record exactly as it is given, so if the
 * record must start with other values, the plan is `refuse` with those values as `instead`. `live`
 * is `existing`, unless that is dead or a mark.
 */
function planWrite(
  action: 'insert' | 'replace',
  { record, edit, asked }: Put,
  now: number,
  existing?: Existing,
  live?: Existing,
): PutPlan {
  const { topic, format, dueAt } = record;
  let instead = edit && beginningOf(edit, live);
  if (instead && edit?.backfillFrom !== undefined && !existing?.schedule) {
    instead.dueAt = edit.backfillFrom;
  }
  if (existing?.terms || asked || (edit && record.terms)) {
    const requested = asked ?? record;
    instead ??= { schedule: requested.schedule, dueAt: requested.dueAt, firstTriedAt: null };
    instead = beginningWithTerms(requested, instead, existing, now);
  }
  const isAsPlanned = Object.entries(instead ?? {}).every(([name, value]) =>
    isDeepStrictEqual(value, record[name as keyof Beginning]),
  );
  return isAsPlanned ? { action, dueAt } : { action: 'refuse', topic, format, instead };
}

/**
 * Returns how a requested schedule begins. `live` is the record that it replaces, or `undefined` if
 * there is none or that record is dead.
 */
export function beginningOf(edit: Edit, live: Existing | undefined): Beginning {
  if (!live?.schedule || !isTime(live.dueAt) || !passes(checkSchedule, live.schedule)) {
    return { schedule: edit.schedule, dueAt: edit.dueAt, firstTriedAt: null };
  }
  const { schedule, dueAt, attempts, firstTriedAt } = live;
  // `afterEdit` needs to know whether the stored occurrence is under way (`tried`), or is overdue
  // and was never started. `jitter` delays a start on purpose, so an occurrence that is past its
  // `dueAt` by no more than its jitter counts as under way. Without jitter, -1 makes this false.
  const isWithinJitter = dueAt <= edit.at && edit.at <= dueAt + (live.terms?.jitter ?? -1);
  const tried = attempts > 0 || typeof firstTriedAt === 'number' || isWithinJitter;
  const next = afterEdit({ schedule, dueAt }, tried, edit.schedule, edit.at);
  if (!next) return { schedule: edit.schedule, dueAt: null, firstTriedAt: null };
  // `missed: 'skip'` must not skip an occurrence that has been tried. Setting `firstTriedAt`
  // exempts it.
  const exempt = tried && next.dueAt === dueAt && edit.schedule.missed === 'skip';
  return { ...next, firstTriedAt: exempt ? dueAt : null };
}

/**
 * Returns the first records of `due` that the quota lets a claim lease. `due` must be the due
 * records of one topic, in the order in which they are to be leased.
 */
export function withinQuota<T extends { attempts: number }>(due: readonly T[], quota: Quota): T[] {
  const retry = due.findIndex((record, index) => index >= quota.slots && record.attempts > 0);
  return due.slice(0, Math.min(retry < 0 ? Infinity : retry, quota.slots + quota.ahead));
}

/** Returns the bytes of payloads after which a claim leases no more records of one topic. */
export function bytesPerTopic({ quotas }: Pick<Claim, 'quotas'>): number {
  return Math.floor(CLAIM_BYTES / Math.max(1, quotas.length));
}

/**
 * Returns the first of a topic's due records, up to and including the one at which their sizes
 * reach `bytesPerTopic`. It does not iterate `due` any further.
 */
export function withinBytes<T>(due: Iterable<T>, claim: Claim, sizeOf: (record: T) => number): T[] {
  const chosen: T[] = [];
  let left = bytesPerTopic(claim);
  for (const record of due) {
    chosen.push(record);
    left -= sizeOf(record);
    if (left <= 0) break;
  }
  return chosen;
}

/**
 * Returns `Claim.except` as two lists, or `undefined` if it is empty. A claim skips a record whose
 * id is in `ids` and whose version is in `versions`.
 *
 * The query need not match them as pairs. Each stored message gets a version of its own, so a
 * listed record that was stored again cannot have the version of another listed record. (Only a
 * dead occurrence shares a version, with its schedule, which at worst is skipped for a while.)
 */
export function exceptionsOf({ except }: Claim): { ids: string[]; versions: string[] } | undefined {
  if (!except?.length) return undefined;
  return { ids: except.map(({ id }) => id), versions: except.map(({ version }) => version) };
}

/** Returns the time at which a claim's lease ends for a record of this format. */
export function leaseEndOf(
  format: number,
  { leaseEnd, turnEnd }: Pick<Claim, 'leaseEnd' | 'turnEnd'>,
) {
  return format === Format.turn ? (turnEnd ?? leaseEnd) : leaseEnd;
}

/** Returns whether two of these puts have the same key, so that they must be written in order. */
export function sharesKey(puts: readonly Put[]): boolean {
  const keys = puts.flatMap(({ record }) => record.key ?? []);
  return keys.length > 1 && new Set(keys).size < keys.length;
}

/**
 * Returns the groups of formats that a claim leases of one topic, highest priority first. `met` are
 * the records of that topic that it reported to `Claim.met`. If one is an arrival, `low` is left
 * out, because a message of low priority waits for a due message with a key.
 */
export function prioritiesAfter(
  met: readonly { format: number }[],
  claim: Claim,
): (readonly number[])[] {
  const { high, normal, low } = claimedFormats(claim);
  return met.some(({ format }) => format === Format.arrived) ? [high, normal] : [high, normal, low];
}

/**
 * Returns what to report to `Claim.met` for the only due record of a topic. It adds `alone` if that
 * is an arrival that waits in its line.
 */
export function asAlone(
  record: Met & { id: string; key?: string; standing?: number },
  nextDueAt: number,
): Met {
  const { id, format, key, standing } = record;
  const isInLine = format === Format.arrived && key !== undefined && standing === Standing.waiting;
  return isInLine ? { ...record, alone: { id, key, nextDueAt } } : record;
}
