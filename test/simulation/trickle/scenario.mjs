import { seeded } from '../random.mjs';
import { drawScenario } from '../scenario/scenario.mjs';

export const TOPIC = 'trickle';
/** By this time the fleet has chosen its watcher. Times are milliseconds since the start. */
export const SETTLED_AT = 4_000;
export const FAULT_AT = 9_000;
export const FAULT_LASTS = 4_000;
/** This long after the last message, every process must be listening again. */
export const QUIET_AFTER = 40_000;
const FAULTS = ['kill', 'freeze', 'fill', 'stop', 'burst', 'slowDatabase'];

/**
 * Draws a steady trickle of messages. An odd seed has nothing else but one fault, so
 * that its lateness and its cost have exact bounds. An even seed adds the trickle to the ordinary
 * scenario of that seed, so that all the features and faults meet processes that stand by.
 */
export function drawTrickle(seed) {
  const random = seeded(seed + 2 ** 29);
  const topic = { name: TOPIC, options: { perKey: { concurrency: 1, ifDead: 'continue' } } };
  const trickle = { gap: 100, until: 14_000, ahead: random.oneOf(0, 0, 1_000) };
  if (seed % 2 === 0) {
    const scenario = drawScenario(seed, { hasSagas: true, hasAdditions: true });
    const { world } = scenario;
    world.replicas = Math.max(2, world.replicas);
    world.topics.push(topic);
    for (const { changes } of scenario.events) changes?.push({});
    scenario.events[0].after += SETTLED_AT;
    return { ...scenario, trickle: { ...trickle, gap: 400, until: 30_000 } };
  }
  const world = {
    uses: {},
    replicas: random.oneOf(2, 2, 3, 8),
    hasClient: true,
    concurrency: random.oneOf(2, 5),
    lockTime: 12_000,
    topics: [topic],
  };
  const fault = FAULTS[((seed - 1) / 2) % FAULTS.length];
  // A worker that uses half of its slots listens, and on a slow database few slots are soon in use.
  if (fault === 'slowDatabase') world.concurrency = 20;
  // The one event only keeps the fleet running until it is quiet.
  const events = [{ kind: 'remove', id: 'none', process: 0, after: trickle.until + QUIET_AFTER }];
  return { seed, world, events, trickle: { ...trickle, fault } };
}
