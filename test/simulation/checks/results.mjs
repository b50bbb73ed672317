// What must hold of the answers of `result`, and of the progress that handlers report.
import { ANY_TROUBLE } from '../model.mjs';
import { hasSucceeded, mayHaveExpired } from './ends.mjs';
import { isConfirmed, mayBeRemoved, REMOVALS } from './rules.mjs';

/** `result` answers within this time of the end of its message, or of its timeout. */
const PROMPTLY = 1_000;
/** The model notices an end at most this long after it. */
const SEEN_WITHIN = 2_500;

export function checkResult(simulation, call) {
  const { model } = simulation;
  const { id, timeout, calledAt, answeredAt, result, error } = call;
  const fail = (problem) => simulation.fail('results', `The result of ${id} ${problem}.`);
  const isTroubled = model.wasTroubled(ANY_TROUBLE, calledAt);
  // A call that only looks has no time limit but that of its read.
  const mayBeSlow = timeout === 0 && isTroubled;
  if (answeredAt > calledAt + timeout + PROMPTLY && !mayBeSlow) fail('came after its timeout');
  if (error && error.code !== 'PITSTOP_NO_RESULT') return;
  if (result === null && answeredAt < calledAt + timeout) fail('was null before its timeout');

  const versions = versionsSince(model, id, calledAt);
  if (result && !versions.some((version) => isTrueOf(simulation, version, result))) {
    fail(`was ${JSON.stringify(result)}, which is not true of its latest version`);
  }

  const [latest, ...others] = versions;
  const isKnown = latest && others.length === 0 && latest.call.answeredAt < calledAt;
  if (!isKnown || !isConfirmed(latest) || model.mayBeStoredTwice(latest)) return;
  if (error && isSurelyKept(model, latest, answeredAt)) fail('was not found');
  const endedAt = Math.max(latest.goneAt, calledAt);
  if (answeredAt > endedAt + PROMPTLY && !isTroubled) fail('came long after the end');
}

/** Gives the versions of an id that may have been the latest at some time since `time`. */
function versionsSince(model, id, time) {
  const stored = [...model.messages.values()].filter(
    (message) => message.call && message.id === id && !message.call.result?.[message.index].kept,
  );
  const isReplaced = (version) =>
    !model.mayBeStoredTwice(version) &&
    stored.some(
      (later) =>
        isConfirmed(later) &&
        later.call.calledAt > version.call.answeredAt &&
        later.call.answeredAt < time,
    );
  return stored.filter((version) => !isReplaced(version));
}

function isTrueOf(simulation, version, { outcome, result }) {
  if (version.options.keepResult === undefined) return false;
  if (outcome === 'dead') return Boolean(version.hasDied);
  if (outcome === 'expired') return mayHaveExpired(simulation, version);
  if (outcome === 'removed') return mayBeRemoved(simulation.model, version);
  const isBatch = Boolean(simulation.fleet.topics[version.options.topic].size);
  return hasSucceeded(simulation, version) && result === (isBatch ? undefined : version.name);
}

function isSurelyKept(model, version, time) {
  const { keepResult } = version.options;
  if (keepResult === undefined || version.goneAt - SEEN_WITHIN + keepResult < time) return false;
  // The outcome of a removal is kept from the time of its call, even if that waits for a lock.
  const removals = model.callsOn(version, ...REMOVALS, 'cancel');
  return !removals.some(({ kind, calledAt }) => kind === 'purge' || calledAt + keepResult < time);
}

/** A stored message never shows the progress of a version that it has replaced. */
export function checkProgressValues(simulation, records) {
  for (const { payload, report, schedule } of records) {
    // A schedule that is stored again with the same timing keeps its current occurrence.
    if (!report || schedule || report.value === payload.name) continue;
    simulation.fail('own progress', `${payload.name} has the progress ${report.value}.`);
  }
}
