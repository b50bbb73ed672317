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
