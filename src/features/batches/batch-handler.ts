import { fromPayload } from '../../core/message/payload.js';
import type { Delivery } from '../../engine/delivery.js';
import type { JobHandler } from '../../engine/pipeline.js';
import type { BatchItem } from '../../engine/route.js';

/** Calls a batch handler with all the messages of a job, and returns the outcome of each. */
export const handleBatch: JobHandler = async (run, added) => {
  const batch = run.route.batch!;
  const unreadable = new Map<Delivery, unknown>();
  const nacked = new Map<Delivery, unknown>();
  const items: BatchItem<object>[] = [];
  for (const delivery of run.job) {
    const nack = (error: unknown = new Error('The handler nacked this message.')) => {
      if (!nacked.has(delivery)) nacked.set(delivery, error);
    };
    try {
      const stored = fromPayload(delivery.record.payload!);
      const message = batch.read ? await batch.read(stored) : stored;
      items.push({ message, context: Object.assign(delivery.context(), added), nack });
    } catch (error) {
      // A message that is not of the topic's type fails alone, and the batch goes on without it.
      unreadable.set(delivery, error);
    }
  }

  let outcomes = run.failOnly(unreadable);
  if (items.length === 0) return outcomes;
  // The messages of a key succeed or fail together. Otherwise a later message could be acked while
  // an earlier one waits for its retry.
  const failsWhole = run.job[0]!.record.key !== undefined;
  try {
    await batch.deliver(items);
  } finally {
    if (!failsWhole) outcomes = run.failOnly(new Map([...unreadable, ...nacked]));
  }
  if (failsWhole && nacked.size > 0) throw [...nacked.values()][0];
  return outcomes;
};
