import type { Deadline } from '../../core/deadline.js';
import type { Route } from '../../engine/route.js';
import type { BlockedBy } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Outline } from '../../storage/extension.js';
import { claimedFormats, isMessage } from '../../storage/formats.js';
import type { MessageRecord } from '../../storage/record.js';
import { gatheringIdOf, readyAt } from './readiness.js';

/** Returns the reason `batch` if a due message without a key waits for its batch to fill. */
export async function findBatchBlock(
  storage: StorageAdapter,
  { id, topic, key }: MessageRecord,
  route: Route | undefined,
  now: number,
  deadline: Deadline,
): Promise<BlockedBy | null> {
  if (key !== undefined) return null;
  if (!route) {
    // A process with no handler for the topic does not know `size` and `wait`. It relies on the
    // cell that `BatchedSource` writes in a process that has one.
    const [note] = await storage.peek({ ids: [gatheringIdOf(topic)] }, deadline);
    return note && note.dueAt > now ? { reason: 'batch' } : null;
  }
  if (!route.batch) return null;
  const { size, wait } = route.batch;
  const due = await readDueOfBatch(storage, { topic, key }, size, now, deadline);
  const waits = due.length < size && due.some((each) => each.id === id) && readyAt(due, wait) > now;
  return waits ? { reason: 'batch' } : null;
}

/** Returns the due messages among the first `size` of a key, or of a topic's messages with none. */
export async function readDueOfBatch(
  storage: StorageAdapter,
  { topic, key }: Pick<MessageRecord, 'topic' | 'key'>,
  size: number,
  now: number,
  deadline: Deadline,
): Promise<Outline[]> {
  const among =
    key === undefined ? { formats: Object.values(claimedFormats({})).flat() } : { keys: [key] };
  const first = await storage.peek({ topic, ...among, limit: size }, deadline);
  return first.filter((record) => isMessage(record) && record.visibleAt <= now);
}
