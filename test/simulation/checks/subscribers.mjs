// What must hold of the copies that subscribers get. Each copy is a message of the model too, so
// all the other checks apply to it.
import { isCopyTopic } from '../scenario/subscribers.mjs';
import { earliestDueOf, LATE_WRITE, showTime, wasMoved } from './rules.mjs';

/** Whether a subscription was stored all the time from `from` to `to`. */
function isSurelySubscribed({ model, fleet }, topic, from, to) {
  const ends = model.calls.filter(
    (call) => call.kind === 'unsubscribe' && call.topic === topic && call.calledAt <= to,
  );
  const endedAt = Math.max(
    ...ends.map(({ answeredAt, isConfirmed }) => answeredAt + (isConfirmed ? 0 : LATE_WRITE)),
  );
  return fleet.lives.some(
    (life) => life.handles(topic) && life.startedAt > endedAt && life.upSince < from,
  );
}

/** Each occurrence of a message that has any copy has one for every subscriber. */
export function checkCopies(simulation, original) {
  const { model, world } = simulation;
  const copies = original.copies.filter(({ wasStored }) => wasStored);
  const subscribers = world.topics.map(({ name }) => name).filter(isCopyTopic);
  for (const { dueAt, addedAt } of copies) {
    const earliest = original.options.every ? dueAt : earliestDueOf(model, original);
    if (addedAt < earliest && !wasMoved(model, original)) {
      simulation.fail('never early', `${original.name} was copied before ${showTime(earliest)}.`);
    }
    const fellDueAt = Math.min(addedAt, Math.max(dueAt, original.addedAt));
    for (const topic of subscribers) {
      const hasCopy = copies.some((copy) => copy.options.topic === topic && copy.dueAt === dueAt);
      if (hasCopy || !isSurelySubscribed(simulation, topic, fellDueAt, addedAt)) continue;
      simulation.fail('each subscriber', `${topic} got no copy of ${original.name}.`);
    }
  }
}

/** A subscriber is given the id of the original, and beside it that of its copy. */
export function checkIdsOfCopy(simulation, copy, { id, copyId }) {
  if (id === copy.source.id && copyId === copy.id) return;
  simulation.fail('each subscriber', `${copy.name} was given the ids ${id} and ${copyId}.`);
}

/** A transactional subscriber commits each one-off once, however many copies are made of it. */
export function checkOneCommit(simulation, original) {
  const { model } = simulation;
  const isRepeated = original.options.every || wasMoved(model, original);
  if (isRepeated || model.mayBeStoredTwice(original)) return;
  const topics = original.copies.flatMap(({ commits, options }) =>
    commits.size > 0 ? options.topic : [],
  );
  if (new Set(topics).size === topics.length) return;
  simulation.fail('commits once', `A subscriber has committed ${original.name} twice.`);
}
