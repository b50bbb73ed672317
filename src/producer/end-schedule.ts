import type { Deadline } from '../core/deadline.js';
import { isUnfinished, UnfinishedBatch } from '../core/unfinished-batch.js';
import { planPut } from '../storage/rules.js';
import type { PitstopStorage, PutResult } from '../storage/storage.js';
import type { Write } from './store-request.js';

/** `ended`: the schedule had nothing left, so nothing is stored under its id now. */
export type WriteResult = PutResult | { action: 'ended' };

/** Stores a schedule that has no occurrence left, which removes what it replaces. */
export async function endSchedule(
  storage: PitstopStorage,
  write: Write,
  now: number,
  { session, deadline }: { session?: unknown; deadline?: Deadline },
): Promise<WriteResult> {
  const { id, schedule } = write.record;
  const plan = planPut(write, (await storage.get(id, deadline)) ?? undefined, now);
  // Until its end, the same schedule may still be busy with its last occurrence.
  const finishing = plan.action === 'refresh' && now < (schedule?.end ?? Infinity);
  if (plan.action === 'refuse' || plan.action === 'keep' || finishing) return plan;
  await storage.remove([id], session, deadline).catch((error) => {
    // Its results are a remove's, which the lane must not take for this store's.
    throw isUnfinished(error) ? new UnfinishedBatch(error.hindrance, [], error.cause) : error;
  });
  return { action: 'ended' };
}
