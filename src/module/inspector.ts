// Collects from the features why a message has not started, and which worker runs a message. `get`
// and the dashboard both take their reasons from here.
import type { Deadline } from '../core/deadline.js';
import { termsOf } from '../core/terms/terms.js';
import type { Route, Routes } from '../engine/route.js';
import { findBatchBlock } from '../features/batches/blocked-by.js';
import { gatheringIdOf } from '../features/batches/readiness.js';
import { findKeyBlock } from '../features/keys/blocked-by.js';
import { waitsForKeyRate } from '../features/keys/rate-block.js';
import { pauseIdOf } from '../features/keys/records.js';
import { ledgerIdOf } from '../features/limits/ledger.js';
import { holdIdOf } from '../features/limits/topic-holds.js';
import { isFull, readUsage, readUsageForStats } from '../features/limits/usage.js';
import { findUnattended } from '../features/waits/attended-topics.js';
import { delaysOf } from '../features/waits/delays.js';
import { countReady } from '../features/workers/ready.js';
import { holdersOf } from '../features/workers/worker-records.js';
import type { MessageInspector, Wait } from '../producer/queries.js';
import type { BlockedBy } from '../producer/types.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { isMessage } from '../storage/formats.js';
import { mapInParallel } from '../storage/parallel.js';
import { stateOf, type MessageRecord } from '../storage/record.js';

/** `isDelivering` says whether this process is a worker at present. */
export function createInspector(routes: Routes, isDelivering: () => boolean): MessageInspector {
  return {
    holdersOf,
    readyOf: (storage, topics, now, deadline) => countReady(storage, routes, topics, now, deadline),

    async waitsOf(storage, records, now, deadline) {
      const elsewhere = records.filter(({ topic }) => !(isDelivering() && routes.get(topic)));
      const { extension } = storage.supports;
      const [stopsOf, unattended] = await Promise.all([
        readStops(storage, records, now, deadline),
        findUnattended(storage, extension ? elsewhere : [], now, deadline),
      ]);
      return mapInParallel(records, async (record): Promise<Wait> => {
        const route = routes.get(record.topic);
        const isDue = record.visibleAt <= now;
        const { pause, hold } = await stopsOf(record);
        const queues =
          isDue && extension ? await findQueues(storage, record, route, now, deadline) : {};
        const { keyRate, key, limit, batch } = queues;
        // `blockedBy` names only the first of these.
        const blocks = [pause, keyRate, key, hold, limit, batch].filter((block) => !!block);

        const waitsFor: Wait['waitsFor'] = [
          ...new Set(blocks.map(({ reason }) => reason)),
          ...delaysOf(record, now, route?.retry),
        ];
        if (unattended.has(record.topic)) waitsFor.push('worker');
        // A pause moves `visibleAt`, so a paused message counts as blocked once its planned time
        // (`dueAt`) has passed.
        const isBlocked = termsOf(record).paused ? record.dueAt <= now : isDue;
        return {
          blockedBy: isBlocked ? (blocks[0] ?? null) : null,
          waitsFor: waitsFor.length > 0 ? waitsFor : ['slot'],
        };
      });
    },

    async usageOf(storage, topics, now, deadline) {
      return storage.supports.extension
        ? readUsageForStats(storage, topics, now, deadline)
        : new Map();
    },
  };
}

type Blocks<Name extends string> = Partial<Record<Name, BlockedBy | false | null>>;

/**
 * Reads the pauses and the holds that concern these records, which apply whether or not a message
 * is due. Returns a function that gives those of one record.
 */
async function readStops(
  storage: StorageAdapter,
  records: readonly MessageRecord[],
  now: number,
  deadline: Deadline,
): Promise<(record: MessageRecord) => Promise<Blocks<'pause' | 'hold'>>> {
  const topics = [...new Set(records.map(({ topic }) => topic))];
  const ids = [
    ...topics.map(holdIdOf),
    ...records.flatMap(({ topic, key }) => (key === undefined ? [] : pauseIdOf({ topic, key }))),
  ];
  const [nextDue, cells] = await Promise.all([
    storage.nextDue(topics, deadline),
    storage.supports.extension ? storage.peek({ ids }, deadline) : [],
  ]);
  const cellEnds = new Map(cells.map(({ id, dueAt }) => [id, dueAt]));

  // `nextDue` omits the topic of a message only if the topic is paused, or the message is dead or
  // gone by now.
  const isTopicPaused = async ({ id, topic }: MessageRecord) => {
    if (nextDue.has(topic)) return false;
    const stored = await storage.getBrief(id, deadline);
    return stored !== null && isMessage(stored) && stateOf(stored, now) !== 'dead';
  };

  return async (record) => {
    const { topic, key, visibleAt } = record;
    const isPaused =
      termsOf(record).paused !== undefined ||
      (key !== undefined && cellEnds.has(pauseIdOf({ topic, key }))) ||
      (await isTopicPaused(record));
    const heldUntil = cellEnds.get(holdIdOf(topic)) ?? 0;
    const isHeld = heldUntil > now && heldUntil >= visibleAt;
    return { pause: isPaused && { reason: 'pause' }, hold: isHeld && { reason: 'hold' } };
  };
}

/** Returns what a due message waits for because of other messages: its key, a limit or a batch. */
async function findQueues(
  storage: StorageAdapter,
  record: MessageRecord,
  route: Route | undefined,
  now: number,
  deadline: Deadline,
): Promise<Blocks<'keyRate' | 'key' | 'limit' | 'batch'>> {
  const [key, usages, batch] = await Promise.all([
    findKeyBlock(storage, record, route, now, deadline),
    readUsage(storage, [record.topic], now, deadline),
    findBatchBlock(storage, record, route, now, deadline),
  ]);
  const isKeyLimited = await waitsForKeyRate(storage, record, key, now, deadline);
  const usage = usages.get(record.topic);
  return {
    keyRate: isKeyLimited && { reason: 'limit' },
    key,
    limit: usage && isFull(usage) && { reason: 'limit' },
    batch,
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
