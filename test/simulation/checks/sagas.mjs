// What must hold whenever a step or an undo starts or ends.
import { ANY_TROUBLE, STORAGE_TROUBLE } from '../model.mjs';
import { mayBeDiscarded, wasMoved } from './rules.mjs';

/** A running step that has read its signal sees a cancel within about two seconds. */
const ABORTS_WITHIN = 3_000;

/** A message that is stored twice starts over under the same version, so its saga says nothing. */
export function failSaga(simulation, { message }, check, details) {
  if (!simulation.model.mayBeStoredTwice(message)) simulation.fail(check, details);
}

export function isUndone({ undos }) {
  return undos.some(({ hasFinished }) => hasFinished);
}

export function checkBranch(simulation, saga, name, index) {
  const earlier = saga.branches.get(name) ?? index;
  saga.branches.set(name, index);
  if (earlier === index) return;
  if (earlier === 1 && saga.mayHaveForgotten.has(name)) return;
  failSaga(simulation, saga, 'one branch', `Both branches of ${name} have started.`);
}

export function checkStepStart(simulation, saga, { name, part, tries }) {
  const { model, library } = simulation;
  if (saga.undoingAt < Infinity || [...saga.steps.values()].some(({ undos }) => undos.length > 0)) {
    failSaga(simulation, saga, 'never forward', `${name} started after the undos had begun.`);
  }
  const failed = tries.filter(
    ({ error, run }) =>
      error && !(error instanceof library.SnoozeError) && !run.items[0].context.signal.aborted,
  );
  if (!part.retry || failed.length < part.retry.attempts) return;
  if (wasMoved(model, saga.message) || model.wasTroubled(ANY_TROUBLE, tries[0].startedAt)) return;
  failSaga(simulation, saga, 'tries', `${name} started again after its last try.`);
}

export function checkStepEnd(simulation, saga, { name, part, tries }) {
  const { model, now } = simulation;
  const since = Math.max(saga.cancelledAt, tries.at(-1).startedAt);
  if (part.ignoresSignal || now - since <= ABORTS_WITHIN) return;
  // A replace may come before the worker has seen the cancel, and it aborts no running step.
  if (model.wasTroubled(STORAGE_TROUBLE, since) || mayBeDiscarded(model, saga.message)) return;
  failSaga(simulation, saga, 'cancel ends', `${name} ran on after the cancel.`);
}

export function checkUndoStart(simulation, saga, step, result) {
  const fail = (check, problem) =>
    failSaga(simulation, saga, check, `The undo of ${step.name} started, ${problem}.`);
  if (saga.undoingAt === Infinity) fail('undo order', 'but the message is not ending');
  if (!step.tries[result]?.hasFinished) fail('undo order', 'but the step has not finished');

  const later = laterStepsOf(saga, step).find((other) => !hasHadItsUndo(saga, other));
  if (later) fail('undo order', `but that of the later step ${later.name} has not ended`);
  if (hasOpenChildren(saga)) fail('undo order', 'but a child has not ended');

  const finished = step.undos.findLast(({ hasFinished }) => hasFinished);
  const mayBeCutOff =
    finished?.signal.aborted || simulation.model.wasTroubled(ANY_TROUBLE, finished?.startedAt);
  if (finished && (saga.has('undo', step.name) || !mayBeCutOff)) {
    fail('undos run once', 'but it has finished before');
  }
}

/** Gives the steps with an undo whose results were recorded after that of `step`. */
function laterStepsOf(saga, step) {
  const results = saga.journal.filter(({ kind }) => kind === 'step');
  const names = [...new Set(results.map(({ name }) => name))];
  const later = names.slice(names.indexOf(step.name) + 1);
  return later.map((name) => saga.steps.get(name)).filter(({ part }) => part.undo);
}

/** Whether the undo of a step has finished, or has been given up. */
function hasHadItsUndo({ journal }, step) {
  const sinceUndoing = journal.slice(journal.findIndex(({ kind }) => kind === 'undoing'));
  const isGivenUp = ({ kind, name }) => kind === 'failure' && name === step.name;
  return isUndone(step) || sinceUndoing.some(isGivenUp);
}

function hasOpenChildren({ journal }) {
  const endsOf = (wait) =>
    journal.filter(({ kind, name }) => kind === 'child' && name === wait.name);
  return journal.some((entry) => entry.kind === 'wait' && endsOf(entry).length < entry.children);
}
