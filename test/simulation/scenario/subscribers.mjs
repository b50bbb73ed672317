import { messagesOf } from './messages.mjs';

/** The one topic that has subscribers. */
export const EVENTS = 'events';
/** The topic that `onDead` names when no other one is drawn. */
const DEATHS = 'deaths';

export const isCopyTopic = (topic) => topic.startsWith(`${EVENTS}/`);

/**
 * Turns some handlers of a scenario into subscribers of `EVENTS`, and stores their messages there.
 * Each topic keeps its options, and the calls that name it now name the topic of its copies.
 */
export function addSubscribers(random, scenario) {
  const { world, events } = scenario;
  const sure = random.oneOf(...world.topics);
  const chosen = world.topics.filter((topic) => topic === sure || random.chance(0.7));
  const newNames = new Map(chosen.map(({ name }) => [name, `${EVENTS}/${name}`]));
  const hasServices = world.replicas > 1 && random.chance(0.5);
  for (const topic of chosen) {
    topic.name = newNames.get(topic.name);
    // Only every other worker has a subscriber that belongs to a service.
    if (hasServices) topic.options.service = random.between(0, 1);
    if (random.chance(0.15)) topic.options.isLeftOut = true;
  }
  for (const { options } of messagesOf(events)) {
    if (newNames.has(options.topic)) options.topic = EVENTS;
  }
  for (const event of events) {
    const target = event.filter ?? event;
    if (!newNames.has(target.topic)) continue;
    const isForOriginals = event.kind !== 'setLimits' && random.chance(0.25);
    target.topic = isForOriginals ? EVENTS : newNames.get(target.topic);
  }
  // Without transactions, the copies are stored before the original is acked.
  const needsTransactions = world.topics.some(({ options }) => options.transactional);
  world.lacksTransactions = !needsTransactions && random.chance(0.4);
  addDeploys(random, scenario, chosen);
}

/** Adds deploys that bring a subscriber in or leave it out, and calls of `unsubscribe` after them. */
function addDeploys(random, { world, events }, subscribers) {
  for (let left = random.oneOf(0, 0, 1, 2); left > 0; left--) {
    const subscriber = random.oneOf(...subscribers);
    const isLeftOut = !subscriber.options.isLeftOut && random.chance(0.7);
    const changes = world.topics.map((topic) => (topic === subscriber ? { isLeftOut } : {}));
    const added = [{ after: 50, kind: 'deploy', changes, apart: random.oneOf(0, 3_000) }];
    if (isLeftOut && random.chance(0.5)) {
      const process = random.between(0, 11);
      added.push({ after: 15_000, kind: 'unsubscribe', process, topic: subscriber.name });
    }
    events.splice(random.between(0, events.length), 0, ...added);
  }
}

/** Gives some handlers `onDead`. Each names a later topic, or `EVENTS`, so there is no cycle. */
export function addOnDead(random, { world, events }) {
  const sources = [...world.topics];
  world.topics.push({ name: DEATHS, options: {} });
  for (const { changes } of events) changes?.push({});
  const hasSubscribers = sources.some(({ name }) => isCopyTopic(name));
  sources.forEach(({ name, options }, index) => {
    if (random.chance(0.25)) return;
    const later = world.topics.slice(index + 1).map((topic) => topic.name);
    const targets = later.filter((topic) => !isCopyTopic(topic));
    if (hasSubscribers) targets.push(EVENTS);
    options.onDead = isCopyTopic(name) ? DEATHS : random.oneOf(...targets);
  });
}
