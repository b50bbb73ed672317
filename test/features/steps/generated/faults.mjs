import { seeded } from '../../../simulation/random.mjs';

export const FAULTS = ['crash', 'cancelHere', 'cancelThere'];
/** The second fault of a combination comes at most this many points after the first. */
const REACH = 40;

/**
 * Returns the faults of each run of a program whose clean run has `pointCount` points: each single
 * fault at each point, and one combination for every two points. With `sample`, it returns only so
 * many of those, drawn from the seed.
 */
export function planFaults(seed, pointCount, sample = Infinity) {
  const random = seeded(seed);
  const singles = FAULTS.flatMap((does) => random.list(pointCount, (n) => [{ at: n + 1, does }]));
  const combinations = random.list(Math.ceil(pointCount / 2), () => {
    const cancel = random.oneOf('cancelHere', 'cancelThere');
    const orders = [
      ['crash', 'crash'],
      ['crash', cancel],
      [cancel, 'crash'],
      [cancel, 'crash'],
      [cancel, 'crash', 'crash'],
    ];
    let at = 0;
    return random.oneOf(...orders).map((does, index) => {
      at += random.between(1, index === 0 ? pointCount : REACH);
      return { at, does };
    });
  });
  const plans = [...singles, ...combinations];
  if (plans.length <= sample) return plans;
  return random.list(sample, () => plans.splice(random.between(0, plans.length - 1), 1)[0]);
}

export const showFaults = (faults) => faults.map(({ does, at }) => `${does}@${at}`).join(',');

/** Reads what `showFaults` has written. */
export function parseFaults(text) {
  const parts = text.split(',').filter(Boolean);
  return parts.map((part) => part.split('@')).map(([does, at]) => ({ does, at: Number(at) }));
}
