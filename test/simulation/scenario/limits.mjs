import { KEYS } from './world.mjs';

const RATES = [
  { max: 1, per: 2_000 },
  { max: 2, per: 1_000 },
  { max: 3, per: 5_000 },
  { max: 10, per: 60_000 },
];

/**
 * Gives the keys of a scenario rates, which its deploys change, and adds calls of `setLimits` among
 * its events.
 */
export function addRatesAndOverrides(random, { world, events }) {
  const withRate = (perKey) =>
    random.chance(0.6) ? { ...perKey, rate: random.oneOf(...RATES) } : perKey;
  const changes = events.flatMap((event) => event.changes ?? []);
  for (const options of [...world.topics.map((topic) => topic.options), ...changes]) {
    if (options.perKey) options.perKey = withRate(options.perKey);
  }
  for (let left = random.oneOf(0, 1, 2, 4, 6); left > 0; left--) {
    events.splice(random.between(0, events.length), 0, drawSetLimits(random, world));
  }
}

function drawSetLimits(random, world) {
  const { name: topic, options } = random.oneOf(...world.topics);
  const key = options.perKey && random.chance(0.6) ? random.oneOf(...KEYS) : undefined;
  const concurrency = random.oneOf(1, 2, 5);
  const rate = random.oneOf(...RATES);
  return {
    after: random.oneOf(0, 50, 1_000, 7_000),
    kind: 'setLimits',
    process: random.between(0, 11),
    topic,
    key,
    limits: random.oneOf({ concurrency }, { rate }, { concurrency, rate }, null),
  };
}
