import { drawCatch, drawRace, drawStep } from './sagas.mjs';
import { KEYS } from './world.mjs';

export const DAY = 86_400_000;

export const ENDED_SCHEDULE = { every: '1h', start: '2026-01-01T00:00Z', end: '2026-01-02T00:00Z' };

/** A schedule with no `backfill` would leave out the occurrence at this time. */
const BACKFILL_START = '2026-12-31T23:58:00Z';

/** The first is closed until 00:01, and the second from 00:01 to 00:02. */
const WINDOWS = [
  { from: '00:01', to: '23:00' },
  { from: '00:02', to: '00:01' },
];

/**
 * Draws a message. Its `payload` tells the handler what to do, and has a `name` that no other
 * version has. Its `options` are those of `store`.
 */
export function drawMessage(random, world, name, depth = 0) {
  const { uses } = world;
  const topic = random.oneOf(...world.topics);
  const { steps } = topic.options;
  const isChild = depth > 0;
  const options = { topic: topic.name };
  const payload = { name, takes: drawDuration(random), script: drawScript(random, uses) };
  if (steps) payload.plan = drawPlan(random, world, name, depth);
  if (steps && uses.sagas) endSaga(random, payload);

  // A few ids are used again and again, so that stores replace each other.
  if (!isChild) options.id = random.chance(0.5) ? `${topic.name}:${random.between(0, 2)}` : name;
  if (random.chance(0.2)) options.retry = { attempts: random.between(1, 2) };
  if (uses.keys && !steps && random.chance(0.7)) options.key = random.oneOf(...KEYS);
  else if (uses.priorities && random.chance(0.6)) options.priority = random.oneOf('high', 'low');

  if (uses.schedules && !steps && !isChild && random.chance(0.2)) {
    delete options.key;
    return { payload, options: { ...options, ...drawSchedule(random) } };
  }
  if (random.chance(0.35)) options.in = random.oneOf(500, 3_000, 15_000);
  else if (!isChild && random.chance(0.15)) options.in = random.oneOf(DAY, 7 * DAY);
  if (uses.times) Object.assign(options, drawTimes(random, isChild));
  return { payload, options };
}

/** Draws many like messages of one topic, each with an id of its own. */
export function drawFlood(random, world, name) {
  const topic = random.oneOf(...world.topics);
  const hasKey = world.uses.keys && !topic.options.steps && random.chance(0.5);
  const options = { topic: topic.name, ...(hasKey && { key: random.oneOf(...KEYS) }) };
  const takes = random.oneOf(0, 300, 2_500);
  const count = random.oneOf(6, 6, 15, 45);
  // The messages of a small flood share batches and keys, so their mishaps affect each other.
  const hasMishaps = count === 6 && random.chance(0.6);
  return random.list(count, (index) => {
    const script = hasMishaps ? drawScript(random, world.uses) : [];
    const retry = hasMishaps && random.chance(0.3) ? { retry: { attempts: 2 } } : {};
    return {
      payload: { name: `${name}-${index}`, takes, script },
      options: { ...options, ...retry, id: `${name}-${index}` },
    };
  });
}

/** Draws how the id of an earlier message is stored again. `pick` chooses that message. */
export function drawRepeat(random, { uses }, name) {
  const ways = ['replace', 'replace', 'removeFirst'];
  const candidates = ['running', 'running', 'any', uses.times ? 'oncePer' : 'any'];
  if (uses.sagas) candidates.push('ending', 'ending', 'ending');
  if (uses.sagas) ways.push('cancelFirst', 'cancelFirst');
  if (uses.schedules) ways.push('endedSchedule');
  return {
    payload: { name, takes: drawDuration(random), script: [] },
    among: random.oneOf(...candidates),
    way: random.oneOf(...ways),
    isRemoveSlow: uses.faults && random.chance(0.5),
  };
}

function drawDuration(random) {
  return random.oneOf(0, 0, 5, 300, 2_500);
}

/** Draws what the first calls do. Every later call succeeds. */
function drawScript(random, uses) {
  const mishaps = ['fail', 'fail', 'fail', 'snooze', 'snoozeUntil', 'die', 'hang'];
  if (uses.holds) mishaps.push('hold');
  if (uses.crashes) mishaps.push('kill');
  return random.list(random.oneOf(0, 0, 0, 1, 1, 2), () => random.oneOf(...mishaps));
}

function endSaga(random, payload) {
  // Most undos would never run if messages died as seldom as those of other topics.
  if (random.chance(0.25)) payload.script = random.oneOf(['die'], ['fail', 'fail', 'fail']);
  else if (random.chance(0.15)) payload.script = ['hang'];
  // A message is suspended at an open wait or a retry delay if its handler awaits other work.
  if (!payload.plan.at(-1)?.leavesLoser) return;
  payload.takes = 0;
  payload.script = payload.script.filter((action) => action !== 'hang' && action !== 'hold');
}

function drawPlan(random, world, name, depth) {
  const parts = [
    'step',
    'step',
    'sleep',
    'waitFor',
    ...(depth < 2 ? ['children', 'children'] : []),
  ];
  const { uses } = world;
  if (uses.sagas) parts.push('step', 'step', 'catch', 'catch', 'race', 'race');
  const length = uses.sagas ? random.between(1, 3 - depth) : random.between(0, 3 - depth);
  return random.list(length, (index) => {
    const kind = random.oneOf(...parts);
    if (kind === 'catch') return drawCatch(random, uses);
    if (kind === 'race') return drawRace(random, uses, index === length - 1);
    if (kind === 'step' && uses.sagas) return drawStep(random, uses);
    if (kind === 'step') {
      return { kind, takes: drawDuration(random), script: random.chance(0.2) ? ['fail'] : [] };
    }
    if (kind !== 'children') return { kind, lasts: random.oneOf(1_000, 20_000) };
    const drawChild = (place) => drawMessage(random, world, `${name}.${index}.${place}`, depth + 1);
    return { kind, children: random.list(random.between(1, 3), drawChild) };
  });
}

function drawSchedule(random) {
  const hasEnded = random.chance(0.4);
  if (hasEnded) return ENDED_SCHEDULE;
  // An occurrence that expires does not count towards `limit`, so only `end` is sure to end it.
  return {
    every: random.oneOf(4_000, 9_000),
    limit: 3,
    end: '2027-01-01T00:02Z',
    missed: random.oneOf('once', 'all'),
    ...(random.chance(0.3) && { start: BACKFILL_START, backfill: true }),
  };
}

function drawTimes(random, isChild) {
  const times = {};
  if (random.chance(0.15)) times.jitter = 3_000;
  if (random.chance(0.1)) {
    times.window = random.oneOf(...WINDOWS);
    times.timeZone = 'UTC';
  }
  if (random.chance(0.2)) times.expiresAfter = random.oneOf(5_000, 30_000);
  if (!isChild && random.chance(0.25)) times.maxWait = random.oneOf(1_000, 10_000);
  if (!isChild && random.chance(0.2)) times.oncePer = random.oneOf(10_000, 100_000);
  return times;
}

/** Gives the messages that these events store, and all the children in their plans. */
export function messagesOf(events) {
  const withChildren = (message) => {
    const children = message.payload.plan?.flatMap((part) => part.children ?? []) ?? [];
    return [message, ...children.flatMap(withChildren)];
  };
  return events.flatMap(({ messages = [] }) => messages.flatMap(withChildren));
}
