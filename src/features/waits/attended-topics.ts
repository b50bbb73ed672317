import type { Deadline } from '../../core/deadline.js';
import { ALL_TOPICS } from '../../core/message/topic.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { isWorker, peekWorkers } from '../workers/worker-records.js';

/**
 * Returns those of these topics that no live worker handles. It reads one worker after another and
 * stops as soon as it can, since in most fleets the first worker handles them all.
 */
export async function findUnattended(
  storage: StorageAdapter,
  topics: readonly string[],
  now: number,
  deadline: Deadline,
): Promise<Set<string>> {
  const left = new Set(topics);
  if (left.size === 0) return left;
  for (const { id, dueAt } of await peekWorkers(storage, deadline)) {
    const worker = dueAt > now ? (await storage.get(id, deadline))?.payload : undefined;
    if (!isWorker(worker)) continue;
    if (worker.topics.includes(ALL_TOPICS)) left.clear();
    for (const topic of worker.topics) left.delete(topic);
    if (left.size === 0) break;
  }
  return left;
}
