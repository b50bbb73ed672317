// The topic whose keys have a rate, and the producers' calls of `setLimits` for it.
import { setTimeout as sleep } from 'node:timers/promises';
import { METERED } from '../plans.mjs';
import { log, settings } from './member.mjs';
import { library } from './nest.mjs';

/** A worker of an older release leaves the topic to the others. */
export const HAS_OVERRIDES = 'setLimits' in library.PitstopService.prototype;

const CHANGE_EVERY = 9_000;
const { topic, per } = METERED;
const keyOf = (n) => `${settings.name}:key-${n}`;

/** For each of two keys, more messages than any of their rates lets through at once. */
export function meteredStories({ between }) {
  return Array.from({ length: 12 }, (_, n) => ({
    topic,
    steps: [
      { after: 0, dueIn: 0, message: { takes: between(0, 20) }, options: { key: keyOf(n % 2) } },
    ],
  }));
}

/**
 * Raises, lowers and ends the override of this producer's first key, until `isOver`. The first
 * producer does the same for the whole topic. Each change follows a read of the one before.
 */
export async function changeLimits(pitstop, surely, isOver) {
  const targets = [{ target: { topic, key: keyOf(0) }, maxes: [5, 2, null] }];
  if (settings.name === 'producer-1') targets.push({ target: { topic }, maxes: [7, 7, 12, null] });
  for (let round = 0; !isOver(); round++) {
    for (const { target, maxes } of targets) {
      const stored = await surely(() => pitstop.getLimits(target));
      log('limitsRead', { key: target.key, max: stored?.limits.rate.max ?? null });
      const [began, max] = [Date.now(), maxes[round % maxes.length]];
      await surely(() => pitstop.setLimits(target, max && { rate: { max, per } }).then(() => true));
      log('limits', { key: target.key, max, began });
    }
    const next = Date.now() + CHANGE_EVERY;
    while (Date.now() < next && !isOver()) await sleep(250);
  }
}
