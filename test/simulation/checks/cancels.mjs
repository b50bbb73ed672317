// What must hold of a message that is cancelled, or whose undos have begun.
import { ANY_TROUBLE } from '../model.mjs';

/** No retry delay or snooze of a simulated undo is longer, except one that holds its topic. */
const LONGEST_DELAY = 2_500;
const PATIENCE = 6_000;

/** Once `cancel` has given `true`, the message that it met is gone, or is marked as cancelled. */
export async function checkCancelled(simulation, call) {
  const { model, database } = simulation;
  const record = (await database.messages()).find(({ id }) => id === call.id);
  if (!record || record.summary?.isCancelled) return;
  const message = model.messages.get(record.payload.name);
  const wasThere = message.call ? message.call.answeredAt < call.calledAt : message.wasStored;
  if (!wasThere || !model.rootOf(message).call.isConfirmed) return;
  if (model.mayBeStoredTwice(message)) return;
  const isTooLate = !call.result && message.successes.size > 0;
  if (!isTooLate) simulation.fail('cancel ends', `${message.name} is stored, and not cancelled.`);
}

/**
 * Fails if an ending message is put off for no documented reason. `ProgressCheck` sees to it that
 * one that is due starts, and `CostCheck` that it does not start again and again.
 */
export class EndingCheck {
  /** By version, the time since which a message has been put off with no reason. */
  #putOffSince = new Map();

  constructor(simulation) {
    this.simulation = simulation;
  }

  check(records) {
    const { simulation } = this;
    const { now, sagas } = simulation;
    const putOffSince = new Map();
    for (const record of records) {
      const saga = sagas.find(record.version);
      if (!saga?.isEnding || this.#isOnItsWay(record, saga, records)) continue;
      const since = this.#putOffSince.get(record.version) ?? now;
      putOffSince.set(record.version, since);
      if (now - since < PATIENCE) continue;
      simulation.fail('cancel ends', `${record.payload.name} is ending, but is put off.`);
    }
    this.#putOffSince = putOffSince;
  }

  #isOnItsWay(record, saga, records) {
    const { model, library, now } = this.simulation;
    const { visibleAt, token, terms, lastError } = record;
    if (token !== null || visibleAt <= now + LONGEST_DELAY) return true;
    // A store whose answer was lost is sent again, and so stores a cancelled message anew.
    const isStoredAnew = saga.cancelledAt < Infinity && !record.summary;
    if (isStoredAnew && model.mayBeStoredTwice(saga.message)) return true;
    // A fault may keep a worker from waking a message whose settlement has raced with the cancel.
    const { settledAt } = saga;
    const hasRaced = settledAt >= saga.cancelledAt && saga.undoingAt === Infinity;
    if (hasRaced && model.wasTroubled(ANY_TROUBLE, settledAt, settledAt + 100)) return true;
    // A cancel of a message that was never called takes two writes, and may fail between them.
    const hasFailed = ({ isConfirmed }) => !isConfirmed;
    const isUncalled = saga.message.runs.length === 0 && record.summary?.wasInterrupted;
    if (isUncalled && model.callsOn(saga.message, 'cancel').some(hasFailed)) return true;
    // If the report of a removed child is lost, its parent goes on at its next periodic check.
    const endingAt = Math.min(saga.cancelledAt, saga.undoingAt);
    const awaitsChildren = saga.children.has(record.summary?.waiting) && saga.undoingAt < Infinity;
    if (awaitsChildren && model.wasTroubled(ANY_TROUBLE, endingAt)) return true;
    const isCancelled = saga.cancelledAt < Infinity;
    if (visibleAt >= library.NEVER) return !isCancelled || lastError.message.includes('step "');
    if (terms?.paused || (terms?.window && !isCancelled)) return true;
    if (model.callsOn(saga.message, 'reschedule').length > 0) return true;
    if ([...saga.steps.values()].some(({ undos }) => undos.at(-1)?.error?.holds)) return true;
    return records.some(
      (child) => child.terms?.parent?.version === record.version && child.summary?.isCancelled,
    );
  }
}
