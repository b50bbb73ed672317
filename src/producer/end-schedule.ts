import type { Deadline } from '../core/deadline.js';
import { termsOf } from '../core/terms/terms.js';
import { isUnfinished, UnfinishedBatch } from '../core/unfinished-batch.js';
import { toPutAnswer, type PutAnswer, type StorageAdapter } from '../storage/adapter.js';
import type { Freed } from '../storage/extension.js';
import type { Ties } from '../storage/record.js';
import { planPut } from '../storage/rules.js';
import type { Write } from './store-request.js';

/** `ended`: the schedule had nothing left, so no message is stored under its id now. */
export type WriteResult = PutAnswer | { action: 'ended'; ties?: Ties };

/** Gives the ties of the record that a write has replaced or removed. */
export function tiesFreedBy(result: WriteResult): Ties[] {
  const isFreeing = result.action === 'replace' || result.action === 'ended';
  return isFreeing && result.ties ? [result.ties] : [];
}

/** Stores a schedule with no occurrence to come. It removes what it replaces, unless that is owed one. */
export async function endSchedule(
  storage: StorageAdapter,
  write: Write,
  now: number,
  { session, deadline }: { session?: unknown; deadline?: Deadline },
): Promise<WriteResult> {
  const { id } = write.record;
  const existing = (await storage.get(id, deadline)) ?? undefined;
  const plan = toPutAnswer(planPut(write, existing, now));
  // The same schedule is no edit, and ends by itself when it has delivered what it owes.
  const replaces =
    plan.action === 'insert' || (plan.action === 'beginElsewhere' && plan.instead.dueAt === null);
  if (!replaces) return plan;

  const ended: WriteResult = { action: 'ended' };
  const freed: Freed = (ties) => {
    ended.ties = ties;
  };
  // `remove` would end a period of `oncePer`, whereas `removeMany` leaves its mark.
  const hasPeriod = existing !== undefined && (termsOf(existing).markedUntil ?? 0) > now;
  try {
    if (hasPeriod && !session) await storage.removeMany({ ids: [id] }, now, deadline, freed);
    else await storage.remove([id], session, deadline, freed);
  } catch (error) {
    // The results in the error are a remove's, which the lane must not take for this store's.
    throw isUnfinished(error) ? new UnfinishedBatch(error.hindrance, [], error.cause) : error;
  }
  return ended;
}
