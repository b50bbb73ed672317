// The ids of the messages that Pitstop stores on behalf of another message.
import { digestOf } from '../unique.js';
import { RESERVED_PREFIX } from './id.js';

export const CHILD_PREFIX = `${RESERVED_PREFIX}child:`;
export const DEAD_OCCURRENCE_PREFIX = `${RESERVED_PREFIX}dead:`;
export const COPY_PREFIX = `${RESERVED_PREFIX}copy:`;
/** The prefix of the messages that `onDead` stores. */
export const ON_DEAD_PREFIX = `${RESERVED_PREFIX}on-dead:`;

/**
 * Returns the id of a subscriber's copy. It contains the original's id, so the copy needs no field
 * for that, and `purge` finds the copies of an `idPrefix` by index.
 */
export function copyIdOf(originalId: string, deliveryKey: string, subscriber: string): string {
  return `${COPY_PREFIX}${originalId}:${digestOf(`${deliveryKey} ${subscriber}`)}`;
}

/** Returns the original's id if `id` is that of a copy, and otherwise `undefined`. */
export function originalIdOf(id: string): string | undefined {
  if (!id.startsWith(COPY_PREFIX)) return undefined;
  return id.slice(COPY_PREFIX.length, id.lastIndexOf(':'));
}
