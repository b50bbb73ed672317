// Collects from the features why a due message has not started, and which worker runs a message.
import type { Deadline } from '../core/deadline.js';
import type { Routes } from '../engine/route.js';
import { findBatchBlock } from '../features/batches/blocked-by.js';
import { gatheringIdOf } from '../features/batches/readiness.js';
import { findKeyBlock } from '../features/keys/blocked-by.js';
import { waitsForKeyRate } from '../features/keys/rate-block.js';
import { ledgerIdOf } from '../features/limits/ledger.js';
import { holdIdOf } from '../features/limits/topic-holds.js';
import { isFull, readUsage, readUsageForStats } from '../features/limits/usage.js';
import { countReady } from '../features/workers/ready.js';
import { holdersOf } from '../features/workers/worker-records.js';
import type { MessageInspector } from '../producer/queries.js';
import type { StorageAdapter } from '../storage/adapter.js';

export function createInspector(routes: Routes): MessageInspector {
  return {
    holdersOf,
    readyOf: (storage, topics, now, deadline) => countReady(storage, routes, topics, now, deadline),

    async blockOf(storage, record, now, deadline) {
      const { id, topic, visibleAt } = record;
      // This message is due, so `nextDue` omits its topic only if the topic is paused, or if the
      // message has changed since it was read.
      const isPaused = !(await storage.nextDue([topic], deadline)).has(topic);
      if (isPaused) {
        const isStillThere = (await storage.get(id, deadline))?.visibleAt === visibleAt;
        return isStillThere ? { reason: 'pause' } : null;
      }
      if (!storage.supports.extension) return null;
      const byKey = await findKeyBlock(storage, record, now, deadline);
      if (await waitsForKeyRate(storage, record, byKey, now, deadline)) return { reason: 'limit' };
      if (byKey) return byKey;
      const usage = (await readUsage(storage, [topic], now, deadline)).get(topic);
      if (usage?.heldUntil) return { reason: 'hold' };
      if (usage && isFull(usage)) return { reason: 'limit' };
      return findBatchBlock(storage, record, routes.get(topic), now, deadline);
    },

    async usageOf(storage, topics, now, deadline) {
      return storage.supports.extension
        ? readUsageForStats(storage, topics, now, deadline)
        : new Map();
    },
  };
}

/**
 * Returns the time until which a limit, a topic hold or a filling batch has kept, or will keep, the
 * topic's messages waiting.
 */
export async function waitsUntil(
  storage: StorageAdapter,
  topic: string,
  deadline: Deadline,
): Promise<number> {
  const ids = [ledgerIdOf(topic), holdIdOf(topic), gatheringIdOf(topic)];
  const cells = storage.supports.extension ? await storage.peek({ ids }, deadline) : [];
  return Math.max(0, ...cells.map(({ dueAt }) => dueAt));
}
