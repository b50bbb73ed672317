import type { Deadline } from '../../core/deadline.js';
import { originalIdOf } from '../../core/message/derived-id.js';
import { ALL_TOPICS } from '../../core/message/topic.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { MessageRecord } from '../../storage/record.js';
import { isWorker, peekWorkers, type Worker } from '../workers/worker-records.js';

/** Returns whether a worker handles a topic. A handler of `'*'` takes no topic with copies. */
export function handles(worker: Worker, topic: string, hasCopies: boolean): boolean {
  const { topics, subscriptions = [] } = worker;
  if (topics.includes(topic) || subscriptions.includes(topic)) return true;
  return topics.includes(ALL_TOPICS) && !hasCopies;
}

/**
 * Returns the topics of these messages that no live worker handles. It reads one worker after
 * another and stops as soon as it can, since in most fleets the first worker handles them all.
 */
export async function findUnattended(
  storage: StorageAdapter,
  records: readonly MessageRecord[],
  now: number,
  deadline: Deadline,
): Promise<Set<string>> {
  let left = records;
  const workers = left.length > 0 ? await peekWorkers(storage, deadline) : [];
  for (const { id, dueAt } of workers) {
    const worker = dueAt > now ? (await storage.get(id, deadline))?.payload : undefined;
    if (!isWorker(worker)) continue;
    left = left.filter((each) => !handles(worker, each.topic, originalIdOf(each.id) !== undefined));
    if (left.length === 0) break;
  }
  return new Set(left.map(({ topic }) => topic));
}
