// What the documented rules say of a message, worked out from the model alone.
import { T0 } from '../machine/scheduler.mjs';

export const MOVES = ['runNow', 'reschedule', 'retryDead'];
export const REMOVALS = ['remove', 'removeStored', 'removeMany', 'purge'];
/** A call that has failed may still write, for this long after its answer. */
export const LATE_WRITE = 15_000;

/** Gives the other versions that were stored under the id of a message. */
export function rivalsOf(model, message) {
  return [...model.messages.values()].filter(
    (other) => other !== message && other.call && other.id === message.id,
  );
}

/** Whether the call that stored a message is known to have written it. */
export function isConfirmed({ call, index }) {
  return (
    Boolean(call?.isConfirmed) && !call.result[index].kept && call.result[index].dueAt !== null
  );
}

/** Whether a call may have removed or replaced a message, or a parent above it, with no undo. */
export function mayBeDiscarded(model, message) {
  const calls = [
    ...model.callsOn(message, ...REMOVALS),
    ...rivalsOf(model, message).map(({ call }) => call),
  ];
  const isLater = (call) => !call.isConfirmed || call.answeredAt >= message.addedAt;
  return calls.some(isLater) || (Boolean(message.parent) && mayBeDiscarded(model, message.parent));
}

/** Whether a message may have been cancelled, by a call or by the end of its parent. */
export function mayBeCancelled(model, message) {
  const isLater = ({ answeredAt }) => answeredAt >= message.addedAt;
  return (
    model.callsOn(message, 'cancel').some(isLater) ||
    Boolean(message.parent?.sagas.some(({ isEnding }) => isEnding))
  );
}

export function mayBeRemoved(model, message) {
  return mayBeDiscarded(model, message) || mayBeCancelled(model, message);
}

export function wasMoved(model, message) {
  return model.callsOn(message, ...MOVES).length > 0;
}

/** Gives the earliest time at which a one-off can be due. */
export function earliestDueOf(model, message) {
  if (message.source) return message.dueAt;
  const { in: delay = 0, maxWait = Infinity } = message.options;
  const inheritsCap = maxWait < Infinity && rivalsOf(model, message).length > 0;
  return message.addedAt + (inheritsCap ? 0 : Math.min(delay, maxWait));
}

export function lifeOf({ fleet }, { options }) {
  return options.expiresAfter ?? fleet.topics[options.topic].expiresAfter ?? Infinity;
}

export function isInWindow({ from, to }, time) {
  const clock = new Date(time).toISOString().slice(11, 16);
  return from < to ? clock >= from && clock < to : clock >= from || clock < to;
}

/** Gives the calls that pause or resume the topic or the key of a message. */
function switchesOf(model, topic, key) {
  return model.calls.filter(
    (call) => ['pause', 'resume'].includes(call.kind) && call.topic === topic && call.key === key,
  );
}

export function mayBePaused(model, topic, key) {
  const calls = switchesOf(model, topic, key);
  const isLifted = (pause) =>
    calls.some(
      (call) => call.kind === 'resume' && call.isConfirmed && call.calledAt > pause.answeredAt,
    );
  return calls.some((call) => call.kind === 'pause' && !isLifted(call));
}

/** Whether a pause was confirmed by `time`, and no call may have lifted it since. */
export function isSurelyPaused(model, topic, key, time) {
  const calls = switchesOf(model, topic, key);
  const lifts = [...calls.filter(({ kind }) => kind === 'resume'), ...purgesOfKey(model, key)];
  const mayBeLifted = (pause) => lifts.some(({ answeredAt }) => answeredAt >= pause.calledAt);
  return calls.some(
    (call) =>
      call.kind === 'pause' && call.isConfirmed && call.answeredAt <= time && !mayBeLifted(call),
  );
}

/** The purge of a key also deletes its pauses, its overrides and the count of its starts. */
export function purgesOfKey(model, key) {
  return key === undefined ? [] : model.calls.filter(({ selection }) => selection?.key === key);
}

export function resumesOf(model, topic) {
  return switchesOf(model, topic, undefined).filter(({ kind }) => kind === 'resume');
}

export function showTime(time) {
  return `${((time - T0) / 1_000).toFixed(3)} s`;
}
