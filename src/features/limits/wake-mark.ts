import { Format } from '../../storage/formats.js';
import { ownId, ownRecord } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';

/**
 * Builds a record whose only purpose is the wake-up that storing it sends, since writing or
 * deleting a cell sends none. It has the format of a `oncePer` mark with no period left, so
 * `MARK_GUARD` deletes it as soon as it is claimed.
 */
export function wakeMarkOf(topic: string, at: number): MessageRecord {
  const id = ownId('wake', topic);
  return ownRecord({ id, format: Format.mark, topic, payload: {}, dueAt: at, visibleAt: at });
}
