import { sameSchedule } from '../core/schedule/schedule.js';
import { FORMAT, stateOf, type MessageRecord } from './record.js';
import type { Claim, Put, PutPlan, Quota } from './storage.js';

/** What `planPut` needs to know of the record that is already stored. */
export type Existing = Pick<
  MessageRecord,
  'format' | 'topic' | 'schedule' | 'dueAt' | 'visibleAt' | 'leaseEnd' | 'attempts'
> &
  Partial<Pick<MessageRecord, 'version'>>;

/** As much as MongoDB puts in one answer. */
const CLAIM_BYTES = 16 * 2 ** 20;

/** What a store does to the record under its id. Every backend asks here. */
export function planPut(put: Put, existing: Existing | undefined, now: number): PutPlan {
  const { topic, schedule, dueAt } = put.record;
  if (!existing) return { action: 'insert', dueAt };
  if (existing.format !== FORMAT || existing.topic !== topic) {
    return { action: 'refuse', topic: existing.topic, format: existing.format };
  }

  if (put.repeated && existing.version === put.record.version) return { action: 'refresh', dueAt };

  const state = stateOf(existing, now);
  if (state === 'dead') return { action: 'replace', dueAt };

  // With no attempts, the lease is an older version's and this one still waits.
  const runningOnce = state === 'running' && existing.attempts > 0 && !existing.schedule;
  if (put.ifExists === 'keep' && !runningOnce) return { action: 'keep', dueAt: existing.dueAt };
  if (schedule && existing.schedule && sameSchedule(schedule, existing.schedule)) {
    return { action: 'refresh', dueAt: existing.dueAt };
  }
  return { action: 'replace', dueAt };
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
