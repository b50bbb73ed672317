// What the features say of messages: why those that are due wait, and who holds those that run.
import type { Deadline } from '../core/deadline.js';
import { gatheringIdOf } from '../features/batches/gathering.js';
import { blockOfKey } from '../features/keys/block.js';
import { holdIdOf } from '../features/limits/holds.js';
import { ledgerIdOf } from '../features/limits/ledger.js';
import { isFull, readUsage } from '../features/limits/usage.js';
import { holdersOf } from '../features/workers/roster.js';
import type { Insight } from '../producer/queries.js';
import { isExtensible } from '../storage/extension.js';
import type { PitstopStorage } from '../storage/storage.js';

export const INSIGHT: Insight = {
  holdersOf,

  async blockOf(storage, record, now, deadline) {
    const { topic } = record;
    // A topic that has a message due is left out only if it is paused.
    const isPaused = !(await storage.nextDue([topic], deadline)).has(topic);
    if (isPaused) {
      const isStillThere = (await storage.get(record.id, deadline))?.visibleAt === record.visibleAt;
      return isStillThere ? { reason: 'pause' } : null;
    }
    if (!isExtensible(storage)) return null;
    const byKey = await blockOfKey(storage, record, deadline);
    const usage = byKey ? undefined : (await readUsage(storage, [topic], now, deadline)).get(topic);
    return usage && isFull(usage) ? { reason: 'limit' } : byKey;
  },

  async usageOf(storage, topics, now, deadline) {
    return isExtensible(storage) ? readUsage(storage, topics, now, deadline) : new Map();
  },
};

/** Until when a limit, a hold or a batch has kept, or will keep, the topic's messages waiting. */
export async function waitsUntil(
  storage: PitstopStorage,
  topic: string,
  deadline: Deadline,
): Promise<number> {
  const ids = [ledgerIdOf(topic), holdIdOf(topic), gatheringIdOf(topic)];
  const cells = isExtensible(storage) ? await storage.peek({ ids }, deadline) : [];
  return Math.max(0, ...cells.map(({ dueAt }) => dueAt));
}
