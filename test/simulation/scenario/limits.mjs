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
    const call = drawSetLimits(random, world);
    const backlog = random.chance(0.5) ? [drawBacklog(random, world, call, `limited${left}`)] : [];
    events.splice(random.between(0, events.length), 0, ...backlog, call);
  }
}

/**
 * Draws the messages that a `setLimits` is to meet, since a limit shows only while it is reached. One
 * of them may kill its process, which then has made starts that it has not reported.
 */
function drawBacklog(random, { uses }, { topic, key, process }, name) {
  const takes = random.oneOf(0, 0, 2_500);
  const killer = uses.crashes ? random.between(0, 12) : undefined;
  const messages = random.list(random.oneOf(14, 24), (index) => ({
    payload: { name: `${name}-${index}`, takes, script: index === killer ? ['kill'] : [] },
    options: { topic, id: `${name}-${index}`, ...(key !== undefined && { key }) },
  }));
  return { after: 0, kind: 'flood', process, messages };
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
