import type { Deadline } from '../core/deadline.js';
import { termsOf } from '../core/terms/terms.js';
import { isUnfinished, UnfinishedBatch } from '../core/unfinished-batch.js';
import { toPutAnswer, type PutAnswer, type StorageAdapter } from '../storage/adapter.js';
import type { Freed } from '../storage/extension.js';
import type { Ties } from '../storage/record.js';
import { planPut } from '../storage/rules.js';
import type { Write } from './store-request.js';

/**
 * The result of one write. `ended` means that the schedule had no occurrence left, so no message is
 * stored under its id any more. `hadSchedule` says whether a schedule was stored there before.
 */
export type WriteResult = PutAnswer | { action: 'ended'; hadSchedule: boolean; ties?: Ties };

/** Returns the ties of the record that a write has replaced or removed, if it had any. */
export function tiesFreedBy(result: WriteResult): Ties[] {
  const isFreeing = result.action === 'replace' || result.action === 'ended';
  return isFreeing && result.ties ? [result.ties] : [];
}

/**
 * Carries out the store of a schedule that has no occurrence left. Nothing is inserted, and the
 * record that the schedule would replace is removed. If that record still has an occurrence to
 * deliver, or `planPut` keeps it or refuses the write, that answer is returned instead.
 */
export async function endSchedule(
  storage: StorageAdapter,
  write: Write,
  now: number,
  { session, deadline }: { session?: unknown; deadline?: Deadline },
): Promise<WriteResult> {
  const { id } = write.record;
  const existing = (await storage.get(id, deadline)) ?? undefined;
  const plan = toPutAnswer(planPut(write, existing, now));
  // Two plans lead to a removal. `'insert'` means that the read found no record, but a session may
  // have stored one that the read cannot see. `'beginElsewhere'` with a `dueAt` of `null` means
  // that no occurrence is left, even when the stored record is taken into account. If the same
  // schedule is stored already, the plan is neither, and nothing is removed: that schedule ends by
  // itself once it has delivered its remaining occurrences.
  const shouldRemove =
    plan.action === 'insert' || (plan.action === 'beginElsewhere' && plan.instead.dueAt === null);
  if (!shouldRemove) return plan;

  const ended: WriteResult = { action: 'ended', hadSchedule: Boolean(existing?.schedule) };
  // Without a session, no record means nothing to remove. A message that is stored under this id
  // after the read counts as stored after this call, and must stay. With a session the remove is
  // always sent, because the read ran outside the transaction and missed what that has stored.
  if (!existing && !session) return ended;
  const freed: Freed = (ties) => {
    ended.ties = ties;
  };
  // `remove` ends a running `oncePer` period early, whereas `removeMany` leaves a mark. But
  // `removeMany` takes no session, so in a session `remove` is used and the period does end.
  const hasPeriod = existing !== undefined && (termsOf(existing).markedUntil ?? 0) > now;
  try {
    if (hasPeriod && !session) await storage.removeMany({ ids: [id] }, now, deadline, freed);
    else await storage.remove([id], session, deadline, freed, now);
  } catch (error) {
    // Drop the error's partial results. They belong to the remove, and the lane would mistake them
    // for the result of this store.
    throw isUnfinished(error) ? new UnfinishedBatch(error.hindrance, [], error.cause) : error;
  }
  return ended;
}
