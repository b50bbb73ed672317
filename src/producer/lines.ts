import type { Line } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';

/** The part of the keys feature that the producer needs to write messages that have a key. */
export interface Lines {
  /**
   * Assigns a `place`, in the order of `records`, to each record that has a key and no place yet.
   * Then runs `write`.
   */
  withPlaces<T>(records: readonly MessageRecord[], write: () => Promise<T>): Promise<T>;
  /**
   * Lets each of these lines continue, after a message that may have been blocking it was moved or
   * deleted. It never rejects.
   */
  free(lines: readonly Line[]): Promise<void>;
  setPaused(line: Line, paused: boolean): Promise<void>;
}

/**
 * Builds a `place`. Places sort by due time, then by the time of the store, then by `number`, which
 * orders the stores of one instant.
 */
export function placeAt(dueAt: number, storedAt: number, number: number): string {
  return [dueAt, storedAt, number].map((part) => part.toString(36).padStart(10, '0')).join('');
}
