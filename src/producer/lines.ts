import type { Line } from '../storage/extension.js';
import type { MessageRecord } from '../storage/record.js';

/** What the writes of messages with a key need of the feature that delivers them. */
export interface Lines {
  /** Runs `write` once each of these records that has a key has its `place`, in this order. */
  placing<T>(records: readonly MessageRecord[], write: () => Promise<T>): Promise<T>;
  /** A message that may have held this key is gone, or has left its place. */
  freed(line: Line): void;
  /** The same, once a transaction commits, which nothing tells. */
  freedLater(line: Line): void;
  /** Gives something to wait for only while a key that was freed is being told. Never rejects. */
  told(): Promise<void> | undefined;
  setPaused(line: Line, paused: boolean): Promise<void>;
}
