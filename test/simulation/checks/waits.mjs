// Compares the reasons that `get` gives for a wait with what the model knows.
import { ANY_TROUBLE } from '../model.mjs';
import { isInWindow, isSurelyPaused, mayBePaused, wasMoved } from './rules.mjs';

/** Each look examines this many of the waiting messages, in turn. */
const PER_LOOK = 2;
/** A message that waits only for a slot must have started once all slots were free for this long. */
const PATIENCE = 6_000;
const AFTER_DEPLOY = 60_000;
const MINUTE = 60_000;

export class WaitCheck {
  #looks = 0;
  /** By a text for each record, since when it has been said to wait only for a slot. */
  #slotSince = new Map();

  constructor(simulation) {
    this.simulation = simulation;
  }

  async check(records) {
    const { fleet, library, database, now } = this.simulation;
    this.#looks++;
    const process = fleet.pick(this.#looks);
    // An older release has no inspector to ask.
    if (!process?.runtime.inspector) return;
    const waiting = records.filter((record) => library.stateOf(record, now) === 'scheduled');
    const first = (this.#looks * PER_LOOK) % Math.max(1, waiting.length);
    const chosen = waiting.slice(first, first + PER_LOOK);
    if (chosen.length === 0) return;
    // The store is read with no delay, so nothing changes between the answer and the comparison.
    const storage = new process.runtime.requests.storage.constructor(database.storage);
    const waits = await process.runtime.inspector.waitsOf(storage, chosen, now);
    chosen.forEach((record, index) => this.#compare(record, waits[index], records, process));
  }

  #compare(record, { waitsFor, blockedBy }, records, process) {
    const { simulation } = this;
    const message = simulation.model.messages.get(record.payload.name);
    const facts = { simulation, record, message, records, process };
    const fail = (problem) =>
      simulation.fail(
        'true reasons',
        `${message.name} is said to wait for ${waitsFor}, ${problem}.`,
      );
    for (const reason of waitsFor) {
      if (!MAY_APPLY[reason](facts)) fail(`but not for ${reason}`);
    }
    for (const [reason, applies] of Object.entries(MUST_APPLY)) {
      if (!waitsFor.includes(reason) && applies(facts)) fail(`and also waits for ${reason}`);
    }
    if (blockedBy && !waitsFor.includes(blockedBy.reason)) fail(`but blockedBy differs`);
    if (waitsFor.includes('slot') && this.#hadSlots(facts)) fail('but every slot was free');
  }

  #hadSlots({ record, process }) {
    const { model, fleet, deployedAt, now } = this.simulation;
    // A process with no handler for the topic does not know its options.
    if (!process.handles(record.topic)) return false;
    const state = `${record.id} ${record.version} ${record.visibleAt}`;
    const since = this.#slotSince.get(state) ?? now;
    this.#slotSince.set(state, since);
    const isCalm =
      fleet.isSteady && now - deployedAt > AFTER_DEPLOY && !model.wasTroubled(ANY_TROUBLE, 0);
    const isIdle =
      model.runs.every(({ endedAt }) => endedAt < now - PATIENCE) &&
      model.calls.every(({ answeredAt }) => answeredAt < now - PATIENCE) &&
      model.holds.every(({ until }) => until < now - PATIENCE);
    if (!isCalm || !isIdle) this.#slotSince.delete(state);
    return isCalm && isIdle && now - since >= PATIENCE;
  }
}

const optionsInAnyDeploy = ({ simulation, record }) =>
  simulation.fleet.lives.flatMap(({ topics }) => topics[record.topic] ?? []);
/** A `runNow` of an original exempts its copies from their window too. */
const isMoved = ({ simulation, message }) =>
  [message, message.source].some((each) => each && wasMoved(simulation.model, each));
const hasSteps = ({ simulation, record }) => simulation.fleet.topics[record.topic].steps;
const isPausedAlone = ({ simulation, record }) =>
  simulation.model.calls.some(({ kind, id }) => kind === 'pause' && id === record.id);

const isDueAfterSnooze = (record, run) => Math.abs(run?.snoozedUntil - record.visibleAt) < 100;

/** Whether the latest run ended in a snooze that is not over, and nothing has moved it since. */
function isSnoozed(facts) {
  const { simulation, message, record } = facts;
  const run = message.runs.at(-1);
  const isItsEnd = isDueAfterSnooze(record, run);
  return isItsEnd && !isMoved(facts) && !simulation.model.wasTroubled(ANY_TROUBLE, run.startedAt);
}

/** The windows of the simulation open and close on whole minutes. */
function closedTimesOf({ simulation: { now }, message, record }) {
  const { window } = message.options;
  const last = Math.min(Math.max(now, record.visibleAt), now + 24 * 60 * MINUTE);
  const times = [now, last];
  for (let time = now - (now % MINUTE) + MINUTE; time < last; time += MINUTE) times.push(time);
  return window ? times.filter((time) => !isInWindow(window, time)) : [];
}

/** Whether a window that is closed now holds the message for longer than any retry delay could. */
function isHeldByWindow(facts) {
  const { simulation, message, record } = facts;
  const { window } = message.options;
  if (!window || isInWindow(window, simulation.now)) return false;
  if (isMoved(facts) || isPausedAlone(facts) || record.summary?.isCancelled) return false;
  const opening = simulation.now - (simulation.now % MINUTE) + MINUTE;
  return record.visibleAt <= opening;
}

/** For each reason, whether the model allows it. */
const MAY_APPLY = {
  pause: (facts) => {
    const { model } = facts.simulation;
    const { topic, key } = facts.record;
    return mayBePaused(model, topic) || mayBePaused(model, topic, key) || isPausedAlone(facts);
  },
  key: ({ record, records }) =>
    record.key !== undefined &&
    records.some(
      (other) => other !== record && other.topic === record.topic && other.key === record.key,
    ),
  hold: ({ simulation: { model, now }, record }) =>
    model.holds.some(({ topic, until }) => topic === record.topic && until + PATIENCE > now),
  limit: (facts) =>
    optionsInAnyDeploy(facts).some(({ perTopic, perKey }) => perTopic ?? perKey?.rate) ||
    facts.simulation.model.calls.some(({ kind }) => kind === 'setLimits'),
  batch: (facts) => optionsInAnyDeploy(facts).some(({ size, wait }) => size && wait > 0),
  time: ({ simulation, record }) => record.dueAt > simulation.now,
  retry: (facts) => {
    const knowsPolicy = facts.process.handles(facts.record.topic);
    return (
      facts.record.attempts > 0 && !isHeldByWindow(facts) && !(knowsPolicy && isSnoozed(facts))
    );
  },
  delay: (facts) => {
    const { message, record, simulation } = facts;
    if (record.visibleAt <= simulation.now || isHeldByWindow(facts)) return false;
    // A child that has ended is put off while its outcome is passed on to its parent.
    if (record.summary?.hasEnded) return true;
    // An `onDead` message is stored with a delay, which ends once the death is written.
    if (message.payload?.death && message.runs.length === 0) return true;
    // A schedule that is stored again keeps the snooze of its earlier version.
    const { runs } = simulation.model;
    const snoozes = ({ context, message: { script } }) =>
      context.id === record.id && /snooze/.test(script.join());
    const hasSnoozed = (run) => isDueAfterSnooze(record, run) || run.items.some(snoozes);
    if (record.schedule && runs.some(hasSnoozed)) return true;
    // A snooze of a batch or of a step also puts off messages whose own script has none.
    const maySnooze = message.runs.some(
      ({ items, options }) =>
        options.steps || items.some((item) => /snooze|hold/.test(item.message.script.join())),
    );
    const isPutOff = simulation.model.wasTroubled(ANY_TROUBLE, message.addedAt);
    return Boolean(message.options.jitter) || maySnooze || isMoved(facts) || isPutOff;
  },
  window: (facts) => closedTimesOf(facts).length > 0,
  steps: hasSteps,
  stepRetry: hasSteps,
  undoRetry: ({ message }) => message.sagas.some(({ isEnding }) => isEnding),
  worker: ({ simulation: { fleet, model, now }, record }) =>
    model.wasTroubled(['storage'], now - MINUTE) ||
    !fleet.workers.some(
      (each) => each.isUp && each.upSince < now - 100 && each.handles(record.topic),
    ),
  slot: ({ simulation, record }) => record.visibleAt <= simulation.now,
};

/** For some reasons, whether the model is sure of them. */
const MUST_APPLY = {
  pause: ({ simulation: { model, now }, record: { topic, key } }) =>
    isSurelyPaused(model, topic, undefined, now) || isSurelyPaused(model, topic, key, now),
  window: isHeldByWindow,
  worker: ({ simulation: { fleet }, record }) =>
    !fleet.lives.some((each) => each.handles(record.topic)),
  key: ({ simulation, record, records }) => {
    const { library, now } = simulation;
    if (record.key === undefined || record.visibleAt > now || record.attempts > 0) return false;
    if (record.standing !== 1 || simulation.hasAllowedOverlap(record.topic)) return false;
    const blocks = (other) =>
      other.topic === record.topic &&
      other.key === record.key &&
      other.standing === 0 &&
      other.visibleAt > now &&
      other.visibleAt < library.NEVER;
    return records.some(blocks);
  },
};
