// Estimates how many of a topic's overdue messages would start now if a slot were free.
import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import type { BatchRoute, Routes } from '../../engine/route.js';
import type { TopicFacts } from '../../producer/queries.js';
import type { LimitUsage } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { Format, isArrival } from '../../storage/formats.js';
import { mapInParallel } from '../../storage/parallel.js';
import { gatheringIdOf } from '../batches/readiness.js';
import { pauseIdOf } from '../keys/records.js';

/** How many of a topic's due arrivals are read, to learn which keys they have. */
const SAMPLE = 500;

/** Returns the number of ready messages of each topic that may have any. */
export async function countReady(
  storage: StorageAdapter,
  routes: Routes,
  topics: readonly TopicFacts[],
  now: number,
  deadline: Deadline,
): Promise<Map<string, number>> {
  const open = topics.filter(
    ({ overdue, paused, limits }) => overdue > 0 && !paused && !limits?.heldUntil,
  );
  const unhandled = open.map(({ topic }) => topic).filter((topic) => !routes.get(topic));
  const filling = await findAnnouncedBatches(storage, unhandled, now, deadline);
  const counts = await mapInParallel(open, async (facts) => {
    const { topic, overdue, limits, dueByFormat } = facts;
    const dueOf = (format: number) => dueByFormat.get(format) ?? 0;
    const batch = routes.get(topic)?.batch;
    const keyed = Math.min(overdue, dueOf(Format.arrived) + dueOf(Format.lined));
    const keyless = overdue - keyed;
    const waitsForBatch = batch ? isFilling(batch, keyless, facts, now) : filling.has(topic);
    // A due turn stands for one run of its key. An arrival has no turn yet.
    const newKeys = await countNewKeys(storage, topic, dueOf(Format.arrived), now, deadline);
    const ofKeys = Math.min(keyed, dueOf(Format.turn) + newKeys);
    const ready = (waitsForBatch ? 0 : keyless) + ofKeys;
    return [topic, Math.min(ready, freePermits(limits) * (batch?.size ?? 1))] as const;
  });
  return new Map(counts);
}

function isFilling({ size, wait }: BatchRoute, count: number, facts: TopicFacts, now: number) {
  return count < size && (facts.oldestOverdueAt ?? 0) + wait > now;
}

/**
 * Returns those of these topics for which another process has announced that a batch is filling.
 */
async function findAnnouncedBatches(
  storage: StorageAdapter,
  topics: string[],
  now: number,
  deadline: Deadline,
): Promise<Set<string>> {
  if (topics.length === 0 || !storage.supports.extension) return new Set();
  const cells = await storage.peek({ ids: topics.map(gatheringIdOf) }, deadline);
  const ids = new Set(cells.filter(({ dueAt }) => dueAt > now).map(({ id }) => id));
  return new Set(topics.filter((topic) => ids.has(gatheringIdOf(topic))));
}

/** Returns how many more jobs the limits of a topic allow now. */
function freePermits(limits: LimitUsage | undefined): number {
  const free = [limits?.concurrency, limits?.rate].map((limit) =>
    limit ? Math.max(0, limit.max - limit.used) : Infinity,
  );
  return Math.min(...free);
}

/**
 * Estimates how many keys that are not paused have a due arrival at the head of their line. Such
 * arrivals pile up while no worker has a free slot, which is just when the count matters.
 */
async function countNewKeys(
  storage: StorageAdapter,
  topic: string,
  arrivals: number,
  now: number,
  deadline: Deadline,
): Promise<number> {
  if (arrivals === 0) return 0;
  const range = { topic, formats: [Format.arrived], limit: SAMPLE, downFrom: now };
  const sample = await storage.peek(range, deadline);
  const byKey = groupBy(sample, ({ key }) => key ?? '');
  const keys = [...byKey.keys()];
  if (keys.length === 0) return 0;
  const [heads, pauses] = await Promise.all([
    storage.peek({ topic, keys, limit: 1 }, deadline),
    storage.peek({ ids: keys.map((key) => pauseIdOf({ topic, key })) }, deadline),
  ]);
  const pauseIds = new Set(pauses.map(({ id }) => id));
  const readyKeys = heads
    .filter((head) => isArrival(head) && head.visibleAt <= now)
    .map(({ key }) => key!)
    .filter((key) => !pauseIds.has(pauseIdOf({ topic, key })));
  // The share of keys that the sample has only once predicts how many of the arrivals outside the
  // sample have a key of their own.
  const seenOnce = readyKeys.filter((key) => byKey.get(key)?.length === 1).length;
  const unread = Math.max(0, arrivals - sample.length);
  return readyKeys.length + Math.round((unread * seenOnce) / sample.length);
}
