const EVERYWHERE = ['kill', 'freeze', 'terminate', 'skew', 'upgrade', 'cut-worker', 'silence'];
const FAULTS = {
  mongo: [...EVERYWHERE, 'step-down', 'kill-primary', 'cut-primary', 'lag', 'outage'],
  sharded: [...EVERYWHERE, 'kill-shard', 'kill-router', 'migrate', 'migrate', 'migrate'],
  postgres: [...EVERYWHERE, 'outage'],
};

/** Of the topic `limited`. */
export const LIMITS = { concurrency: 4, rate: { max: 15, per: 1_000 } };
/** The topic whose keys each have a rate, and that rate. Producers override it while they run. */
export const METERED = { topic: 'metered', max: 3, per: 1_000 };

export const ORDER_SUBSCRIBERS = ['mail', 'ledger', 'audit'];

/**
 * A run goes on until it has stored `messages`, at up to `rate` a second, and has injected each of its
 * `faults` `rounds` times. Each producer also stores a `burst` of plain messages every second, which
 * cost far less as they go in batches. `timeLimit` only ends one that hangs.
 */
const SMALL = {
  backend: 'mongo',
  workers: 3,
  producers: 1,
  lockTime: 3_000,
  requestTimeout: 5_000,
  messages: 1_000,
  rate: 120,
  burst: 0,
  faults: [],
  rounds: 1,
  timeLimit: 6 * 60_000,
};
// Where servers and workers share two cores, a burst alone can hold a claim up for seconds.
const LARGE = {
  lockTime: 6_000,
  requestTimeout: 8_000,
  producers: 2,
  messages: 100_000,
  rate: 60,
  burst: 120,
  timeLimit: 30 * 60_000,
};
const FAULTS_IN_A_LARGE_RUN = 50;

// No stall of the machine outlasts these times, so nothing at all excuses a duplicate.
const calm = { ...SMALL, name: 'calm', lockTime: 600_000, requestTimeout: 600_000, rate: 600 };
const unfenced = { ...SMALL, name: 'unfenced', faults: ['freeze'], messages: 400, unfenced: true };
/** This run has a load and a check of its own, in take-over.mjs. */
const takeOver = (backend) => ({ name: 'take-over', backend, faults: [] });
const faulty = (backend, faults) => ({ ...SMALL, name: 'faulty', backend, faults });

/** The faults that are slow to inject are left to the full runs. */
const QUICK = [
  calm,
  faulty('mongo', ['kill', 'freeze', 'terminate', 'skew', 'kill-primary', 'cut-primary', 'lag']),
  unfenced,
  takeOver('mongo'),
  faulty('sharded', ['migrate', 'cut-worker']),
  faulty('postgres', ['kill', 'silence', 'outage']),
  takeOver('postgres'),
];

function full(backend) {
  const faults = FAULTS[backend];
  const rounds = Math.ceil(FAULTS_IN_A_LARGE_RUN / faults.length);
  return [
    { ...calm, backend, producers: 2, messages: 10_000, rate: 1_000 },
    { ...faulty(backend, faults), ...LARGE, rounds },
    ...(backend === 'mongo' ? [unfenced] : []),
    ...(backend === 'sharded' ? [] : [takeOver(backend)]),
  ];
}

/** With no `backend`, the quick runs cover all, and the full ones a replica set. */
export function choosePlans({ quick, backend }) {
  if (quick) return QUICK.filter((plan) => !backend || plan.backend === backend);
  return full(backend ?? 'mongo');
}
