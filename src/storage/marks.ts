import { isTime } from '../core/schedule/schedule.js';
import { Format } from './formats.js';
import { ownRecord } from './own-record.js';
import type { MessageRecord } from './record.js';

/**
 * The mark that `removeMany` leaves in place of a message whose `oncePer` has not run out. Gives
 * nothing for any other message, which is deleted.
 *
 * The mark has a new version, so that a write which was planned for the message cannot make it a
 * message again. Of the terms it keeps only the period, so it has no ties and is not paused.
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
    // A mark with a damaged time would be set aside as dead, where nothing lists or deletes it.
    dueAt: isTime(dueAt) ? dueAt : now,
    visibleAt: markedUntil,
  });
  return { ...mark, terms: { markedUntil } };
}
