import { isTime } from '../core/schedule/schedule.js';
import { Format } from './formats.js';
import { ownRecord } from './own-record.js';
import type { MessageRecord } from './record.js';

/**
 * Returns the mark that `removeMany` stores instead of a message whose `oncePer` period has not
 * ended. Returns `undefined` for any other message, which is simply deleted.
 *
 * The mark has a new version, so that a write that was planned for the message cannot turn the mark
 * back into a message. Its terms keep only the period, so it has no ties and is not paused.
 */
export function markLeftBy(
  message: Pick<MessageRecord, 'id' | 'topic' | 'dueAt' | 'terms'>,
  now: number,
): MessageRecord | undefined {
  const { id, topic, dueAt, terms } = message;
  const markedUntil = terms?.markedUntil ?? 0;
  if (!isTime(markedUntil) || markedUntil <= now) return undefined;

  const mark = ownRecord({
    id,
    format: Format.mark,
    topic,
    payload: {},
    // A mark with a damaged `dueAt` would be made dead, and nothing lists or deletes a dead mark.
    dueAt: isTime(dueAt) ? dueAt : now,
    visibleAt: markedUntil,
  });
  return { ...mark, terms: { markedUntil } };
}
