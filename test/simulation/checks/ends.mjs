// What must hold once every message has had the time to end.
import { STORAGE_TROUBLE } from '../model.mjs';
import { EVENTS } from '../scenario/subscribers.mjs';
import { checkDeaths } from './deaths.mjs';
import { earliestDueOf, isConfirmed, lifeOf, mayBeRemoved, rivalsOf, wasMoved } from './rules.mjs';
import { checkCopies, checkOneCommit } from './subscribers.mjs';

/** `stillStored` are the records that are due only in a day or more. */
export function checkEnds(simulation, stillStored) {
  const waiting = new Set(stillStored.map(({ payload }) => payload.name));
  for (const message of simulation.model.messages.values()) {
    const wasStored = message.source ? message.wasStored : isConfirmed(message);
    if (wasStored && !waiting.has(message.name)) checkNotLost(simulation, message);
    if (message.heard) checkWhatParentHeard(simulation, message);
    checkDeaths(simulation, message);
    checkCopies(simulation, message);
    checkOneCommit(simulation, message);
  }
}

export function hasSucceeded({ fleet }, message) {
  if (message.options.topic === EVENTS) return message.copies.some(({ wasStored }) => wasStored);
  const { transactional } = fleet.topics[message.options.topic];
  return (transactional ? message.commits : message.successes).size > 0;
}

export function mayHaveExpired(simulation, message) {
  const life = lifeOf(simulation, message);
  if (life === Infinity) return false;
  // A message is dropped at once if its retry would come too late.
  if (message.runs.length > 0 || wasMoved(simulation.model, message)) return true;
  return !(message.goneAt <= earliestDueOf(simulation.model, message) + life);
}

function checkNotLost(simulation, message) {
  if (hasSucceeded(simulation, message) || message.hasDied) return;
  if (mayHaveExpired(simulation, message) || mayBeRemoved(simulation.model, message)) return;
  // An edit of a schedule inherits the count of occurrences, which may have reached the limit.
  const isSchedule = ({ options }) => options.every !== undefined;
  if (isSchedule(message) && rivalsOf(simulation.model, message).some(isSchedule)) return;
  simulation.fail('nothing is lost', `${message.name} never ended.`);
}

function checkWhatParentHeard(simulation, child) {
  const { model, fleet } = simulation;
  const { outcome, result } = child.heard;
  const isBatch = Boolean(fleet.topics[child.options.topic].size);
  const mayBeCutShort =
    mayBeRemoved(model, child) || model.wasTroubled(STORAGE_TROUBLE, child.addedAt);
  const hasRightResult = result === (isBatch ? undefined : child.name);
  const isTrue = {
    // A child that is removed between its commit and its report takes its result with it.
    acked: hasSucceeded(simulation, child) && (hasRightResult || mayBeRemoved(model, child)),
    dead: child.hasDied || mayBeCutShort,
    expired: mayHaveExpired(simulation, child),
    removed: mayBeRemoved(model, child),
  }[outcome];
  const deniesCommit = outcome !== 'acked' && child.commits.size > 0 && !child.hasDied;
  if (!isTrue || (deniesCommit && !model.mayBeStoredTwice(child))) {
    simulation.fail('parents hear', `The parent of ${child.name} heard "${outcome}".`);
  }
}

/** Nothing may be stored but the record of the one live worker, and the list of subscriptions. */
export async function checkNothingIsLeft(simulation) {
  const { database, library, fleet } = simulation;
  const formats = Object.values(library.Format);
  const left = [];
  for (const topic of ['', '*', ...Object.keys(fleet.topics)]) {
    left.push(...(await database.storage.peek({ topic, formats, limit: 100 })));
  }
  const isLiveWorker = ({ format, dueAt }) =>
    format === library.Format.worker && dueAt > simulation.now;
  const isNeeded = (record) => isLiveWorker(record) || record.id === 'pitstop:subscriptions:all';
  const ids = left.filter((record) => !isNeeded(record)).map(({ id }) => id);
  if (ids.length > 0) simulation.fail('no record is left', `These are left: ${ids.join(', ')}.`);
}
