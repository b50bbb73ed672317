import type { Deadline } from '../../core/deadline.js';
import type { BlockedBy } from '../../producer/types.js';
import type { Extension } from '../../storage/extension.js';
import type { MessageRecord } from '../../storage/record.js';
import { pauseIdOf } from './records.js';

/** What its key makes a due message wait for. */
export async function blockOfKey(
  storage: Extension,
  { id, topic, key }: MessageRecord,
  deadline: Deadline,
): Promise<BlockedBy | null> {
  if (key === undefined) return null;
  const [[pause], [first]] = await Promise.all([
    storage.peek({ ids: [pauseIdOf({ topic, key })] }, deadline),
    storage.peek({ topic, keys: [key], limit: 1 }, deadline),
  ]);
  if (pause) return { reason: 'pause' };
  return first && first.id !== id ? { reason: 'key', id: first.id } : null;
}
