import type { Deadline } from '../../core/deadline.js';
import type { BlockedBy } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { MessageRecord } from '../../storage/record.js';
import { pauseIdOf, turnIdOf } from './records.js';

/** Gives what its key makes a due message wait for. */
export async function blockOfKey(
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
  const waitsForBatch = turn?.remaining && turn.token === null && turn.visibleAt > now;
  return waitsForBatch ? { reason: 'batch' } : null;
}
