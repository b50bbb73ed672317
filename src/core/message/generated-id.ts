import { randomInt, randomUUID } from 'node:crypto';

/** A run of ids ends after this many milliseconds, so that those of a quiet app are wholly random. */
const RUN = 1_000;
const RANGE = 2 ** 32;

let [next, runEnd] = [0, -Infinity];

/**
 * Has the form of a UUID v4, but in a burst its first eight digits count up. Messages that are stored
 * together then lie together in each index, and are written and delivered from a few of its pages.
 */
export function generateId(): string {
  const now = performance.now();
  if (now >= runEnd) [next, runEnd] = [randomInt(RANGE), now + RUN];
  return (next++ % RANGE).toString(16).padStart(8, '0') + randomUUID().slice(8);
}
