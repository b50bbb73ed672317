import { randomInt, randomUUID } from 'node:crypto';

/**
 * The counter restarts at a random value after this many milliseconds, so that the ids of a quiet
 * app are fully random.
 */
const SEQUENCE_DURATION = 1_000;
const RANGE = 2 ** 32;

let counter = 0;
let sequenceEnd = -Infinity;

/**
 * Returns an id in the form of a UUID v4, whose first eight digits count up during a burst.
 * Messages that are stored together are then adjacent in each index, so writing and delivering them
 * touches few index pages.
 */
export function generateId(): string {
  const now = performance.now();
  if (now >= sequenceEnd) {
    counter = randomInt(RANGE);
    sequenceEnd = now + SEQUENCE_DURATION;
  }
  const prefix = (counter % RANGE).toString(16).padStart(8, '0');
  counter++;
  return prefix + randomUUID().slice(8);
}

/** Whether an id has the form that `generateId` gives. An id of the app may have it too. */
export function mayBeGenerated(id: unknown): boolean {
  return typeof id === 'string' && /^[\da-f]{8}-[\da-f]{4}-4[\da-f]{3}-[\da-f-]{17}$/.test(id);
}
