// A child, a copy and an `onDead` message each stem from another message, and may outlive it. This
// file says what they inherit from it, by which `purge` finds them when that message is gone.
import { originalIdOf } from '../core/message/derived-id.js';
import { RESERVED_PREFIX } from '../core/message/id.js';
import { termsOf } from '../core/terms/terms.js';
import { digestOf } from '../core/unique.js';
import type { MessageRecord } from './record.js';
import { tagsOf } from './trace.js';

/** Returns the id of the message that the app stored, and from which this record stems. */
export function rootIdOf(record: Pick<MessageRecord, 'id' | 'scheduleId' | 'terms'>): string {
  return termsOf(record).rootId ?? record.scheduleId ?? originalIdOf(record.id) ?? record.id;
}

/** Returns the tag that stands for a key, on a record that stems from a message with that key. */
export function keyTagOf(key: string): string {
  return `${RESERVED_PREFIX}key:${digestOf(key)}`;
}

/** Returns the tags of a record that stems from `source`, and that does not have its key. */
export function tagsInheritedFrom(source: Pick<MessageRecord, 'key' | 'trace'>): readonly string[] {
  const tags = tagsOf(source);
  return source.key === undefined ? tags : [...new Set([...tags, keyTagOf(source.key)])];
}
