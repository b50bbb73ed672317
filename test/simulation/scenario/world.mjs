/** A seed turns each of these on or off, so that most seeds use a few features heavily. */
const FEATURES = [
  ...['keys', 'limits', 'batches', 'priorities', 'steps', 'transactions', 'times', 'schedules'],
  ...['holds', 'floods', 'operations', 'deploys', 'crashes', 'faults', 'locks'],
];
export const KEYS = ['k0', 'k1'];

/** Draws the processes of a fleet and the options of their handlers. */
export function drawWorld(random, sagas) {
  const uses = Object.fromEntries(FEATURES.map((name) => [name, random.chance(0.5)]));
  if (sagas) Object.assign(uses, { sagas, steps: true });
  return {
    uses,
    replicas: random.oneOf(1, 1, 2, 2, 3, 4),
    // A process with no handlers cannot wake a worker directly, so it shows lost wake-ups.
    hasClient: random.chance(0.3),
    concurrency: random.oneOf(1, 2, 4, 8, 20, 20),
    lockTime: random.oneOf(6_000, 12_000),
    keepHistory: random.chance(0.2),
    keepDead: random.chance(0.15) ? 30_000 : undefined,
    renewsInTransactions: random.chance(0.5),
    topics: random.list(random.between(1, 3), (index) => drawTopic(random, uses, index)),
  };
}

function drawTopic(random, uses, index) {
  const options = {};
  if (uses.steps && (index === 0 || random.chance(0.2))) {
    options.steps = true;
  } else {
    if (uses.batches && random.chance(0.6)) Object.assign(options, drawBatch(random));
    if (uses.keys) options.perKey = drawPerKey(random);
    if (uses.transactions && random.chance(0.6)) options.transactional = true;
  }
  // Each open transaction takes one of a few connections.
  if (options.transactional || random.chance(0.2)) options.concurrency = random.oneOf(1, 3, 6);
  if (uses.limits && random.chance(0.6)) options.perTopic = drawPerTopic(random);
  if (uses.times && random.chance(0.15)) options.expiresAfter = 20_000;
  return { name: `t${index}`, options };
}

function drawBatch(random) {
  return { size: random.oneOf(2, 3, 5, 20), wait: random.oneOf(0, 1_000, 15_000, 70_000) };
}

function drawPerKey(random) {
  return {
    concurrency: random.oneOf(1, 1, 1, 3, 8),
    ifDead: random.oneOf('continue', 'continue', 'hold'),
  };
}

function drawPerTopic(random) {
  const concurrency = random.oneOf(1, 2, 5);
  const rate = random.oneOf(
    { max: 2, per: 1_000 },
    { max: 3, per: 5_000 },
    { max: 10, per: 60_000 },
  );
  return random.oneOf({ concurrency }, { rate }, { concurrency, rate });
}

/** Draws the options of a topic that a deploy changes. The kind of its handler stays the same. */
export function drawChange(random, { options }) {
  const change = {};
  if (options.perKey) change.perKey = drawPerKey(random);
  if (options.size && random.chance(0.5)) Object.assign(change, drawBatch(random));
  if (options.perTopic?.concurrency) {
    change.perTopic = { ...options.perTopic, concurrency: random.oneOf(1, 2, 5) };
  }
  return change;
}
