import { isDeepStrictEqual } from 'node:util';
import { passes } from '../core/input/values.js';
import { checkSchedule } from '../core/schedule/check.js';
import { afterEdit } from '../core/schedule/edit.js';
import { isTime, sameSchedule } from '../core/schedule/schedule.js';
import { claimedFormats, Format, formatFor, FORMATS } from './formats.js';
import { beginningWithTerms, hasSameTerms, isMarked } from './inheritance.js';
import { stateOf, tiesOf, type MessageRecord } from './record.js';
import type { Beginning, Claim, Edit, Put, PutPlan, Quota } from './storage.js';

/** What `planPut` needs to know of the record that is already stored. */
export type Existing = Pick<
  MessageRecord,
  'format' | 'topic' | 'schedule' | 'dueAt' | 'visibleAt' | 'leaseEnd' | 'attempts'
> &
  Partial<
    Pick<MessageRecord, 'version' | 'firstTriedAt' | 'key' | 'standing' | 'terms' | 'summary'>
  >;

/** As much as MongoDB puts in one answer. */
const CLAIM_BYTES = 16 * 2 ** 20;

/** What a store does to the record under its id. Every backend asks here. */
export function planPut(put: Put, existing: Existing | undefined, now: number): PutPlan {
  const { topic, format, schedule, dueAt } = put.record;
  if (!existing) return writing('insert', put, now);
  const isMark = existing.format === Format.mark;
  if (!FORMATS.includes(existing.format) || (existing.topic !== topic && !isMark)) {
    return { action: 'refuse', topic: existing.topic, format: existing.format };
  }

  if (put.repeated && existing.version === put.record.version) return { action: 'refresh', dueAt };
  if (isMarked(put.asked ?? put.record, existing, now))
    return { action: 'keep', dueAt: existing.dueAt };

  // A turn that waits for a claim keeps its place. Any other must come again, and soon.
  if (format === Format.turn && existing.leaseEnd === null && existing.visibleAt <= now) {
    return { action: 'keep', dueAt: existing.dueAt };
  }

  if (put.onlyNew && !isMark) return { action: 'keep', dueAt: existing.dueAt };
  const state = stateOf(existing, now);
  if (state === 'dead' || isMark) return freeing(existing, writing('replace', put, now, existing));

  // With no attempts, the lease is an older version's and this one still waits.
  const runningOnce =
    state === 'running' && existing.attempts > 0 && !existing.schedule && !existing.summary;
  if (put.ifExists === 'keep' && !runningOnce) return { action: 'keep', dueAt: existing.dueAt };
  const unchanged = schedule && existing.schedule && sameSchedule(schedule, existing.schedule);
  if (unchanged && hasSameTerms(put.record, existing)) {
    const keepsFormat = formatFor({ ...put.record, terms: existing.terms }) === existing.format;
    if (keepsFormat) return { action: 'refresh', dueAt: existing.dueAt };
  }
  return freeing(existing, writing('replace', put, now, existing, existing));
}

function freeing(existing: Existing, plan: PutPlan): PutPlan {
  const ties = tiesOf(existing);
  return ties && plan.action === 'replace' ? { ...plan, ties } : plan;
}

/** A backend writes the record as it is given, so one that begins at the wrong place is sent back. */
function writing(
  action: 'insert' | 'replace',
  { record, edit, asked }: Put,
  now: number,
  existing?: Existing,
  live?: Existing,
): PutPlan {
  const { topic, format, dueAt } = record;
  let instead = edit && beginningOf(edit, live);
  if (existing?.terms || asked || (edit && record.terms)) {
    const own = asked ?? record;
    instead ??= { schedule: own.schedule, dueAt: own.dueAt, firstTriedAt: null };
    instead = beginningWithTerms(own, instead, existing, now);
  }
  const isAsPlanned = Object.entries(instead ?? {}).every(([name, value]) =>
    isDeepStrictEqual(value, record[name as keyof Beginning]),
  );
  return isAsPlanned ? { action, dueAt } : { action: 'refuse', topic, format, instead };
}

/** Where a schedule begins, in place of a record that is not dead or of none. */
export function beginningOf(edit: Edit, live: Existing | undefined): Beginning {
  if (!live?.schedule || !isTime(live.dueAt) || !passes(checkSchedule, live.schedule)) {
    return { schedule: edit.schedule, dueAt: edit.dueAt, firstTriedAt: null };
  }
  const { schedule, dueAt, attempts, firstTriedAt } = live;
  // One that waits out its `jitter` is not stale either.
  const isSpread = dueAt <= edit.at && edit.at <= dueAt + (live.terms?.jitter ?? -1);
  const tried = attempts > 0 || typeof firstTriedAt === 'number' || isSpread;
  const place = afterEdit({ schedule, dueAt }, tried, edit.schedule, edit.at);
  if (!place) return { schedule: edit.schedule, dueAt: null, firstTriedAt: null };
  // An occurrence that was attempted is never skipped.
  const exempt = tried && place.dueAt === dueAt && edit.schedule.missed === 'skip';
  return { ...place, firstTriedAt: exempt ? dueAt : null };
}

/** The part of a topic's due records, earliest first, that its quota lets a claim take. */
export function withinQuota<T extends { attempts: number }>(due: readonly T[], quota: Quota): T[] {
  const retry = due.findIndex((record, index) => index >= quota.slots && record.attempts > 0);
  return due.slice(0, Math.min(retry < 0 ? Infinity : retry, quota.slots + quota.ahead));
}

/** The bytes of payloads after which a claim takes no more of one topic. */
export function bytesPerTopic({ quotas }: Pick<Claim, 'quotas'>): number {
  return Math.floor(CLAIM_BYTES / Math.max(1, quotas.length));
}

/** The first records of a topic, up to the one that passes `bytesPerTopic`. It reads no further. */
export function withinBytes<T>(due: Iterable<T>, claim: Claim, sizeOf: (record: T) => number): T[] {
  const taken: T[] = [];
  let left = bytesPerTopic(claim);
  for (const record of due) {
    taken.push(record);
    left -= sizeOf(record);
    if (left <= 0) break;
  }
  return taken;
}

/** `Claim.except` as two lists. A version belongs to one store, so a record must be in both. */
export function exceptionsOf({ except }: Claim): { ids: string[]; versions: string[] } | undefined {
  if (!except?.length) return undefined;
  return { ids: except.map(({ id }) => id), versions: except.map(({ version }) => version) };
}

/** When the lease that a claim gives to a record of this format ends. */
export function leaseEndOf(
  format: number,
  { leaseEnd, turnEnd }: Pick<Claim, 'leaseEnd' | 'turnEnd'>,
) {
  return format === Format.turn ? (turnEnd ?? leaseEnd) : leaseEnd;
}

/** Whether the order of a batch's writes matters, as two of them have one key. */
export function sharesKey(puts: readonly Put[]): boolean {
  const keys = puts.flatMap(({ record }) => record.key ?? []);
  return keys.length > 1 && new Set(keys).size < keys.length;
}

/** The formats that a claim takes of a topic, in order, once it has met these. */
export function prioritiesAfter(
  met: readonly { format: number }[],
  claim: Claim,
): (readonly number[])[] {
  const { high, normal, low } = claimedFormats(claim);
  return met.some(({ format }) => format === Format.arrived) ? [high, normal] : [high, normal, low];
}
