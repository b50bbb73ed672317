import type { Line } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';

/** What the writes of messages with a key need of the feature that delivers them. */
export interface Lines {
  /** Runs `write` once each of these records that has a key has its `place`, in this order. */
  withPlaces<T>(records: readonly MessageRecord[], write: () => Promise<T>): Promise<T>;
  /** Lets these keys go on, after a message that may have held each has left its place. It never rejects. */
  free(lines: readonly Line[]): Promise<void>;
  setPaused(line: Line, paused: boolean): Promise<void>;
}

/** Gives a place in a line. Places sort by due time, then by the time of the store, then by its number. */
export function placeAt(dueAt: number, storedAt: number, number: number): string {
  return [dueAt, storedAt, number].map((part) => part.toString(36).padStart(10, '0')).join('');
}
