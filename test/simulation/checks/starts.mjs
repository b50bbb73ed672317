// What must hold whenever a handler starts.
import { ANY_TROUBLE, STORAGE_TROUBLE } from '../model.mjs';
import { EVENTS, isCopyTopic } from '../scenario/subscribers.mjs';
import { checkOnDeadStart } from './deaths.mjs';
import { CALL_DELAY, checkLimits } from './limits.mjs';
import {
  earliestDueOf,
  isConfirmed,
  isInWindow,
  isSurelyPaused,
  lifeOf,
  resumesOf,
  rivalsOf,
  showTime,
  wasMoved,
} from './rules.mjs';
import { checkIdsOfCopy } from './subscribers.mjs';

/** What was claimed ahead may start up to a second after a pause, a hold or a removal. */
const CLAIMED_AHEAD = 2_500;

export function checkStart(simulation, run) {
  for (const { message, context } of run.items) {
    const modelled = simulation.model.messages.get(message.name);
    checkTime(simulation, modelled, context);
    checkSnooze(simulation, modelled, context);
    checkBackfill(simulation, modelled, context);
    checkRepeat(simulation, modelled, context, run);
    checkStillWanted(simulation, modelled);
    if (isCopyTopic(run.topic)) checkIdsOfCopy(simulation, modelled, context);
    else if (modelled.source) checkOnDeadStart(simulation, modelled);
  }
  if (run.isRepeat) return;
  checkPauses(simulation, run);
  checkLimits(simulation, run);
  if (run.key !== undefined) simulation.scheduler.outside(0, () => checkKeyOrder(simulation, run));
}

function checkTime(simulation, message, context) {
  const { model, now } = simulation;
  if (wasMoved(model, message) || (message.source && wasMoved(model, message.source))) return;
  const dueAt = Math.max(+context.dueAt, message.options.every ? 0 : earliestDueOf(model, message));
  if (now < dueAt) {
    simulation.fail('never early', `${message.name} is not due until ${showTime(dueAt)}.`);
  }
  const { window } = message.options;
  const isOutside = window && !isInWindow(window, now) && !isInWindow(window, now - CALL_DELAY);
  const isCancelled = message.sagas.at(-1)?.cancelledAt < Infinity;
  if (isOutside && !isCancelled && !model.hasTrouble(STORAGE_TROUBLE)) {
    simulation.fail('window', `${message.name} started outside its window.`);
  }
}

function checkSnooze(simulation, message, context) {
  const { model, now } = simulation;
  const previous = message.runs.at(-2);
  if (!previous?.snoozedUntil || now >= previous.snoozedUntil) return;
  const before = previous.items.find((item) => item.message.name === message.name).context;
  if (before.deliveryKey !== context.deliveryKey || before.signal.aborted) return;
  if (wasMoved(model, message) || model.wasTroubled(ANY_TROUBLE, previous.startedAt)) return;
  const until = showTime(previous.snoozedUntil);
  simulation.fail('never early', `${message.name} was snoozed until ${until}.`);
}

/** A new schedule with `backfill` begins with the occurrence at its `start`. */
function checkBackfill(simulation, message, context) {
  const { model } = simulation;
  const { backfill, start, window } = message.options;
  if (!backfill || window || message.runs.length > 1) return;
  const mayHaveExpired = lifeOf(simulation, message) < Infinity;
  const mayBeAnEdit = rivalsOf(model, message).length > 0;
  if (mayHaveExpired || mayBeAnEdit || wasMoved(model, message)) return;
  if (model.wasTroubled(ANY_TROUBLE, message.addedAt) || +context.dueAt === Date.parse(start))
    return;
  simulation.fail('backfill', `${message.name} began at ${showTime(+context.dueAt)}.`);
}

function checkRepeat(simulation, message, context, run) {
  const { model } = simulation;
  const earlier = message.successes.get(context.deliveryKey);
  // A transaction may be rolled back after its handler has returned. `commits once` checks those.
  if (!earlier || run.options.transactional || model.wasTroubled(ANY_TROUBLE, earlier.startedAt)) {
    return;
  }
  if (message.source && model.mayBeStoredTwice(message)) return;
  // The handler is called again to collect the undos, or for a step that it has left running.
  const leavesStep = ({ leavesLoser, racers }) =>
    leavesLoser && racers.some(({ script }) => script);
  if (message.sagas.at(-1)?.isEnding || run.items[0].message.plan?.some(leavesStep)) return;
  const wasAborted = earlier.items.some((item) => item.context.signal.aborted);
  if (!wasAborted) simulation.fail('no duplicate', `${message.name} ran again, with no fault.`);
}

/** A message does not start once it is gone, and a child does not once a parent above it is. */
function checkStillWanted(simulation, message) {
  const { model, now } = simulation;
  if (model.wasTroubled(STORAGE_TROUBLE, now - CLAIMED_AHEAD)) return;
  for (let above = message; above && !above.hasDied; above = above.parent) {
    const mayBeRefreshed = Boolean(above.options.every);
    if (above.goneAt < now - CLAIMED_AHEAD && !mayBeRefreshed && !model.mayBeStoredTwice(above)) {
      simulation.fail(
        'removed stays removed',
        `${message.name} started, but ${above.name} is gone.`,
      );
    }
  }
}

function checkPauses(simulation, { topic, key }) {
  const { model, now } = simulation;
  const since = now - CLAIMED_AHEAD;
  if (model.wasTroubled(STORAGE_TROUBLE, since)) return;
  if (isSurelyPaused(model, topic, undefined, since) || isSurelyPaused(model, topic, key, since)) {
    simulation.fail('pause', `A message of ${topic} started while it was paused.`);
  }
  for (const hold of model.holds) {
    if (hold.isUnsure || hold.topic !== topic || hold.from > since || hold.until <= now) continue;
    const mayBeEnded = resumesOf(model, topic).some(({ answeredAt }) => answeredAt >= hold.from);
    // A cancel overrides what a handler with steps throws, even before it has aborted the signal.
    const racesWithHold = ({ kind, calledAt }) =>
      kind === 'cancel' && Math.abs(calledAt - hold.from) < 100;
    if (simulation.fleet.topics[topic].steps && model.calls.some(racesWithHold)) continue;
    if (!mayBeEnded && !model.wasTroubled(ANY_TROUBLE, hold.from, hold.from + 100)) {
      simulation.fail('hold', `A message of ${topic} started while the topic was held.`);
    }
  }
}

/** No message that is surely ahead in the key may still be waiting. */
async function checkKeyOrder(simulation, run) {
  const { model, database, library } = simulation;
  if (simulation.hasAllowedOverlap(run.topic) || model.hasTrouble(STORAGE_TROUBLE)) return;
  const batch = run.items.map(({ message }) => model.messages.get(message.name));
  // A copy must not overtake an earlier original either, unless that has its copy already.
  const awaitsCopy = ({ topic, payload }) =>
    topic === EVENTS &&
    isCopyTopic(run.topic) &&
    model.messages.get(payload.name).copies.length === 0;
  const stored = (await database.messages())
    .filter(
      (record) => record.key === run.key && (record.topic === run.topic || awaitsCopy(record)),
    )
    .filter(({ visibleAt }) => visibleAt < library.NEVER || simulation.alwaysHoldsDead(run.topic))
    .map(({ payload }) => model.messages.get(payload.name));

  batch.forEach((message, place) => {
    const waiting = stored.filter((other) => !batch.slice(0, place + 1).includes(other));
    const ahead = waiting.find((other) => isSurelyAhead(model, other, message));
    if (ahead) simulation.fail('key order', `${message.name} started before ${ahead.name}.`);
  });
}

function isSurelyAhead(model, first, second) {
  if (first.source || second.source) {
    const hasLeftPlace = (message) => wasMoved(model, message) || message.isStoredAgain;
    if (hasLeftPlace(first) || hasLeftPlace(second)) return false;
    return isSurelyAhead(model, first.source ?? first, second.source ?? second);
  }
  const hasKnownPlace = (message) =>
    isConfirmed(message) && !wasMoved(model, message) && !message.options.maxWait;
  if (!hasKnownPlace(first) || !hasKnownPlace(second)) return false;
  const delayOf = ({ options }) => options.in ?? 0;
  if (first.call === second.call && delayOf(first) === delayOf(second)) {
    // The store of an id that is stored already may have to be sent again.
    return first.index < second.index && first.id === first.name;
  }
  return first.call.answeredAt + delayOf(first) < second.call.calledAt + delayOf(second);
}
