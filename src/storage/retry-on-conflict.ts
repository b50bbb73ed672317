import { setTimeout as sleep } from 'node:timers/promises';
import type { Deadline } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import { show } from '../core/message/show.js';

/**
 * A race between processes ends long before this many tries. The bound is for a record that never
 * matches what is read of it, such as one that was edited by hand.
 */
const MAX_TRIES = 200;
/** Most conflicts are over at once, so the first tries follow each other with no pause. */
const TRIES_WITHOUT_PAUSE = 5;
/**
 * The longest pause, in milliseconds. Pauses double up to it, so that a locked record causes few
 * requests. Each is random, so that two rivals stop colliding.
 */
const MAX_PAUSE = 50;

/** An attempt returns this when a record changed between its read and its write. */
export const CONFLICT: unique symbol = Symbol('conflict');

/**
 * Calls `attempt` until it returns something other than `CONFLICT`, and returns that. Each attempt
 * must read its records again. After `MAX_TRIES` conflicts, it returns the result of `giveUp`.
 *
 * It makes no further attempt once `deadline` has passed. A backend may ignore deadlines, and a call
 * that has already rejected must not go on to change a message that was stored after it.
 */
export async function retryOnConflict<T>(
  attempt: (isFirstTry: boolean) => Promise<T | typeof CONFLICT>,
  giveUp: () => T,
  deadline?: Deadline,
): Promise<T> {
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    if (tries >= TRIES_WITHOUT_PAUSE) {
      const longest = Math.min(MAX_PAUSE, 2 ** (tries - TRIES_WITHOUT_PAUSE));
      await sleep(Math.random() * longest);
    }
    if (tries > 0) deadline?.signal.throwIfAborted();
    const result = await attempt(tries === 0);
    if (result !== CONFLICT) return result;
  }
  return giveUp();
}

/** Returns the error for a record whose conflicts never ended. */
export function keptChanging(id: string): PitstopError {
  return new PitstopError(
    'PITSTOP_STORAGE',
    `Message ${show(id)} kept changing as it was written, or is not stored as Pitstop left it.`,
  );
}

export function throwKeptChanging(id: string): never {
  throw keptChanging(id);
}
