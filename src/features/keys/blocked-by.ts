import type { Deadline } from '../../core/deadline.js';
import type { BlockedBy } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { MessageRecord } from '../../storage/record.js';
import { pauseIdOf, turnIdOf } from './records.js';

/**
 * Returns the reason why a due message waits for its key: the key is paused, another message is
 * first in the line, or the key's batch is filling. Returns `null` if none of these applies.
 */
export async function findKeyBlock(
  storage: StorageAdapter,
  { id, topic, key }: MessageRecord,
  now: number,
  deadline: Deadline,
): Promise<BlockedBy | null> {
  if (key === undefined) return null;
  const [[pause], [first], turn] = await Promise.all([
    storage.peek({ ids: [pauseIdOf({ topic, key })] }, deadline),
    storage.peek({ topic, keys: [key], limit: 1 }, deadline),
    storage.get(turnIdOf({ topic, key }, 0), deadline),
  ]);
  if (pause) return { reason: 'pause' };
  if (first && first.id !== id) return { reason: 'key', id: first.id };
  // A turn that sleeps until its batch is full keeps the number of missing messages in `remaining`.
  const waitsForBatch = turn?.remaining && turn.token === null && turn.visibleAt > now;
  return waitsForBatch ? { reason: 'batch' } : null;
}
