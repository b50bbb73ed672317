import { seeded } from '../random.mjs';

/** The share of the seeds in which an operator reclaims the messages of a crashed worker. */
const SHARE = 0.08;
/** A worker counts as gone 50 seconds after its last heartbeat, so a lease must outlast that. */
export const GONE_AFTER = 51_000;
const LOCK_TIME = 120_000;

/**
 * Adds a crash and two calls of `reclaim` to some scenarios: one too early, and one in time. It
 * draws its own numbers, so the other seeds stay as they are.
 */
export function withReclaims(scenario) {
  const random = seeded(scenario.seed + 2 ** 28);
  const { world, events } = scenario;
  const stores = events.filter(({ messages }) => messages);
  if (!random.chance(SHARE) || stores.length === 0) return scenario;
  const process = random.between(0, 11);
  const added = [
    { after: random.oneOf(20, 100, 600), kind: 'crash', process: 0 },
    { after: random.oneOf(3_000, 20_000), kind: 'reclaim', process, worker: 'worker 0' },
    { after: GONE_AFTER, kind: 'reclaim', process, worker: 'worker 0' },
  ];
  const place = events.indexOf(random.oneOf(...stores)) + 1;
  return {
    ...scenario,
    world: { ...world, lockTime: LOCK_TIME },
    events: events.toSpliced(place, 0, ...added),
  };
}
