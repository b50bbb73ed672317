import type { Deadline } from '../core/deadline.js';
import { isUnfinished, UnfinishedBatch } from '../core/unfinished-batch.js';
import { planPut } from '../storage/rules.js';
import type { Beginning, PitstopStorage, PutResult } from '../storage/storage.js';
import type { Write } from './store-request.js';

/** `ended`: the schedule had nothing left, so nothing is stored under its id now. */
export type WriteResult = PutResult | { action: 'ended' };

/** Where a schedule that was sent back is to begin. */
export function insteadOf(result: WriteResult): Beginning | undefined {
  return result.action === 'refuse' ? result.instead : undefined;
}

/** Stores a schedule with no occurrence to come. It removes what it replaces, unless that is owed one. */
export async function endSchedule(
  storage: PitstopStorage,
  write: Write,
  now: number,
  { session, deadline }: { session?: unknown; deadline?: Deadline },
): Promise<WriteResult> {
  const { id } = write.record;
  const plan = planPut(write, (await storage.get(id, deadline)) ?? undefined, now);
  // The same schedule is no edit, and ends by itself when it has delivered what it owes.
  const replaces = plan.action === 'insert' || insteadOf(plan)?.dueAt === null;
  if (!replaces) return plan;
  await storage.remove([id], session, deadline).catch((error) => {
    // Its results are a remove's, which the lane must not take for this store's.
    throw isUnfinished(error) ? new UnfinishedBatch(error.hindrance, [], error.cause) : error;
  });
  return { action: 'ended' };
}
