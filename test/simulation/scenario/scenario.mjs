import { CALL_FAULTS } from '../machine/faults.mjs';
import { seeded } from '../random.mjs';
import { addRatesAndOverrides } from './limits.mjs';
import { drawFlood, drawMessage, drawRepeat } from './messages.mjs';
import { addReclaims } from './reclaims.mjs';
import { addResults } from './results.mjs';
import { addOnDead, addSubscribers } from './subscribers.mjs';
import { addTenants } from './tenants.mjs';
import { drawChange, drawWorld, KEYS } from './world.mjs';

const FAULTY_METHODS = [
  'claim',
  'settle',
  'put',
  'remove',
  'swap',
  'amend',
  'take',
  'mark',
  'commit',
];
const FAULTY_SAGA_METHODS = ['amend', 'amend', 'amend', 'settle', 'get', 'getBrief', 'getBrief'];

/** The share of the seeds that draw sagas. */
const SAGA_SHARE = 0.4;
const HEADERS_SHARE = 0.5;

/** The features that are added to a finished scenario, in order, and the share of seeds with each. */
const ADDITIONS = [
  { name: 'overrides', share: 0.5, add: addRatesAndOverrides },
  { name: 'subscribers', share: 0.3, add: addSubscribers },
  { name: 'onDead', share: 0.3, add: addOnDead },
  { name: 'results', share: 0.35, add: addResults },
  { name: 'tenants', share: 0.35, add: addTenants },
  { name: 'reclaims', share: 0.08, add: addReclaims },
];

/**
 * Draws a world and the events that happen in it. The result is plain JSON. `hasSagas` is false for
 * a release that has no undos, no `cancel` and no headers, and `hasAdditions` for one that lacks
 * the features in `ADDITIONS`.
 */
export function drawScenario(seed, { hasSagas, hasAdditions }) {
  const random = seeded(seed);
  // This draw has its own numbers, so a seed without sagas is the same for every release.
  const world = drawWorld(random, hasSagas && seeded(-seed).chance(SAGA_SHARE));
  world.uses.headers = hasSagas && seeded(seed + 2 ** 30).chance(HEADERS_SHARE);
  const kinds = kindsOfEvents(world.uses);
  const events = random.list(random.between(6, 24), (index) => {
    const kind = random.oneOf(...kinds);
    return {
      after: random.oneOf(0, 0, 3, 50, 400, 1_000, 3_000, random.chance(0.3) ? 20_000 : 0),
      kind,
      // This picks the process that makes the call, or that the event strikes.
      process: random.between(0, 11),
      ...DETAILS[kind](random, world, `m${index}`),
    };
  });
  ADDITIONS.forEach(({ name, share, add }, index) => {
    const own = seeded(seed + 2 ** (29 - index));
    world.uses[name] = hasAdditions && own.chance(share);
    if (world.uses[name]) add(own, { world, events });
  });
  return { seed, world, events };
}

/** A kind that is listed more often is drawn more often. */
function kindsOfEvents(uses) {
  const kinds = [...Array(8).fill('store'), 'storeMany', 'storeMany', 'remove', 'removeStored'];
  kinds.push('storeAgain', 'storeAgain');
  if (uses.floods) kinds.push('flood', 'flood');
  if (uses.steps) kinds.push('notify');
  if (uses.sagas) kinds.push('cancel', 'cancel', 'cancel', 'cancel', 'retryDead', 'storeAgain');
  if (uses.holds) kinds.push('resume');
  if (uses.operations) kinds.push('removeMany', 'retryDead', 'runNow', 'reschedule');
  if (uses.operations) kinds.push('pause', 'pause', 'resume', 'resume');
  if (uses.deploys) kinds.push('deploy');
  if (uses.sagas && uses.deploys) kinds.push('deploy');
  if (uses.sagas && uses.operations) kinds.push('runNow', 'pause', 'resume');
  if (uses.crashes) kinds.push('crash');
  if (uses.faults) kinds.push('fault', 'fault', 'fault', 'slowTopic');
  if (uses.locks) kinds.push('lock');
  return kinds;
}

const drawTopicName = (random, world) => random.oneOf(...world.topics).name;

/** `pick` chooses among the messages that are stored when the event happens, children included. */
const drawPick = (random) => ({ pick: random.between(0, 59) });

function drawPauseTarget(random, world) {
  const topic = drawTopicName(random, world);
  const key = world.uses.keys ? random.oneOf(...KEYS) : undefined;
  const targets = [{ topic }, { topic, key }, drawPick(random)];
  if (world.uses.sagas) targets.push({ ...drawPick(random), hasSteps: true });
  return random.oneOf(...targets);
}

function drawFaultyMethod(random, { uses }) {
  return random.oneOf(...FAULTY_METHODS, ...(uses.sagas ? FAULTY_SAGA_METHODS : []));
}

const DETAILS = {
  store: (random, world, name) => ({ messages: [drawMessage(random, world, name)] }),
  storeMany: (random, world, name) => ({
    messages: random.list(random.between(2, 5), (n) => drawMessage(random, world, `${name}-${n}`)),
  }),
  flood: (random, world, name) => ({ messages: drawFlood(random, world, name) }),
  storeAgain: (random, world, name) => ({
    ...drawPick(random),
    ...drawRepeat(random, world, name),
  }),
  remove: (random, world) => ({ id: `${drawTopicName(random, world)}:${random.between(0, 2)}` }),
  removeStored: drawPick,
  removeMany(random, world) {
    const topic = drawTopicName(random, world);
    const narrower = random.oneOf({}, { state: 'scheduled' }, { state: 'dead' }, { key: KEYS[0] });
    return { filter: { topic, ...narrower } };
  },
  retryDead: (random, world) => ({ filter: { topic: drawTopicName(random, world) } }),
  runNow: drawPick,
  reschedule: (random) => ({ ...drawPick(random), by: random.oneOf(0, 5_000, 20_000) }),
  notify: (random) => ({ ...drawPick(random), hasSteps: true }),
  cancel: (random) => ({ ...drawPick(random), hasSteps: random.chance(0.6) }),
  pause: drawPauseTarget,
  resume: drawPauseTarget,
  deploy: (random, world) => ({
    changes: world.topics.map((topic) => drawChange(random, topic)),
    apart: random.oneOf(0, 3_000),
  }),
  crash: () => ({}),
  fault: (random, world) => ({
    fault: random.oneOf(...CALL_FAULTS, ...(world.uses.crashes ? ['crash', 'crash'] : [])),
    method: random.chance(0.6) ? drawFaultyMethod(random, world) : undefined,
    skip: random.oneOf(0, 0, 1, random.between(2, 12)),
    count: random.oneOf(1, 1, 3),
  }),
  slowTopic: (random, world) => ({ topic: drawTopicName(random, world), lasts: 20_000 }),
  lock: (random) => ({ ...drawPick(random), lasts: random.oneOf(1_000, 15_000) }),
};
