const WORKER_FAULTS = ['kill', 'freeze', 'terminate'];
const MONGO_FAULTS = [...WORKER_FAULTS, 'step-down', 'kill-primary', 'outage'];
const POSTGRES_FAULTS = [...WORKER_FAULTS, 'outage'];

/**
 * A run goes on until it has stored `messages`, at `rate` a second, and has injected each of its
 * `faults` `rounds` times. `timeLimit` only ends one that hangs.
 */
const SMALL = {
  backend: 'mongo',
  workers: 3,
  producers: 1,
  lockTime: 3_000,
  messages: 1_000,
  rate: 120,
  faults: [],
  rounds: 1,
  timeLimit: 6 * 60_000,
};
const LARGE = { producers: 2, messages: 100_000, rate: 440, timeLimit: 30 * 60_000 };

// No stall of the machine outlasts this lease, so nothing at all excuses a duplicate.
const calm = { ...SMALL, name: 'calm', lockTime: 10 * 60_000, rate: 600 };
const faulty = { ...SMALL, name: 'faulty', faults: MONGO_FAULTS };
const unfenced = { ...SMALL, name: 'unfenced', faults: ['freeze'], messages: 400, unfenced: true };
const postgres = { ...SMALL, name: 'postgres', backend: 'postgres', faults: POSTGRES_FAULTS };

const QUICK = [calm, faulty, unfenced, postgres];
const FULL = [
  { ...calm, producers: 2, messages: 10_000, rate: 1_000 },
  { ...faulty, ...LARGE, rounds: 9 },
  unfenced,
  { ...calm, name: 'postgres-calm', backend: 'postgres', messages: 10_000, rate: 1_000 },
  { ...postgres, ...LARGE, rounds: 13 },
];

/** With no `backend`, the quick runs cover both, and the full ones MongoDB. */
export function choosePlans({ quick, backend = quick ? undefined : 'mongo' }) {
  return (quick ? QUICK : FULL).filter((plan) => !backend || plan.backend === backend);
}
