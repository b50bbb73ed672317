/** A worker counts as gone 50 seconds after its last heartbeat, so a lease must outlast that. */
export const GONE_AFTER = 51_000;
const LOCK_TIME = 120_000;

/** Adds a crash after one of the stores, and two calls of `reclaim`: one too early, one in time. */
export function addReclaims(random, { world, events }) {
  const stores = events.filter(({ messages }) => messages);
  if (stores.length === 0) return;
  world.lockTime = LOCK_TIME;
  const reclaim = { kind: 'reclaim', process: random.between(0, 11), worker: 'worker 0' };
  events.splice(
    events.indexOf(random.oneOf(...stores)) + 1,
    0,
    { after: random.oneOf(20, 100, 600), kind: 'crash', process: 0 },
    { after: random.oneOf(3_000, 20_000), ...reclaim },
    { after: GONE_AFTER, ...reclaim },
  );
}
