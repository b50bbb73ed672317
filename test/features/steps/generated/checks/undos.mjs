// Checks that a message that was cancelled or died has undone exactly its finished steps.
import { ROOT } from '../program-run.mjs';

/** A step whose `begin` was written before a cancel starts within this many milliseconds of it. */
const START_TIME = 20;
/** A write that races with a cancel comes within this many milliseconds of its answer. */
const RACE_TIME = 100;

export function* checkUndos(story) {
  const { death, undos } = story;
  if (death === undefined && !isCancelled(story)) {
    if (undos.length > 0) yield 'It ran an undo, but neither died nor was cancelled.';
    if (story.of('return').length === 0) yield 'It is gone, but its handler never returned.';
    return;
  }
  for (const name of story.stepNames) {
    const problem = story.of('step', name)[0].plan.undo && problemOfStep(story, name);
    if (problem) yield `The step ${name} ${problem}.`;
  }
  yield* checkOrder(story);
}

function isCancelled(story) {
  const { run, path } = story;
  const hasReturned = story.of('return').length > 0;
  if (path === ROOT) {
    if (run.log.some(({ answer }) => answer === true)) return true;
    // The answer to a cancel is lost if its process crashes, and the repeat may find nothing.
    const cancels = run.log.filter(({ kind }) => kind === 'cancel');
    return cancels.length > 1 && (story.undos.length > 0 || !hasReturned);
  }
  const hasCause = run.deaths.size > 0 || run.log.some(({ kind }) => kind === 'cancel');
  return hasCause && (story.undos.length > 0 || !hasReturned);
}

/** A try that gave up at its signal says nothing of the effect of the tries before it. */
function lastTryOf(story, name) {
  const tries = story.of('step', name);
  return tries.findLast(({ end }) => end !== 'aborted') ?? tries.at(-1);
}

/** Pitstop cannot tell a failure that follows a cancel from an abort, so it may ignore either. */
function mayBeUnknown(story, name) {
  const cancel = story.run.log.find(({ kind }) => kind === 'cancel');
  // A child is also cancelled when its parent is about to die, which the log does not show.
  const isLate = ({ endIndex }) => story.path !== ROOT || endIndex > cancel?.index;
  const tries = story.of('step', name);
  const last = tries.findLast((each) => !each.end || each.end === 'done' || !isLate(each));
  // A crash may also have come between the write of a step's `begin` and its first try.
  return last ? !last.end || story.isCutOff(last) : story.hasCrashBetween(-1);
}

function problemOfStep(story, name) {
  const { death = '' } = story;
  const last = lastTryOf(story, name);
  const undos = story.of('undo', name);
  if (death.includes(`The effect of the step "${name}" is unknown`)) {
    if (undos.length > 0) return 'is undone, although its effect is said to be unknown';
    return mayBeUnknown(story, name) ? undefined : 'is wrongly said to be unknown';
  }
  if (!last.end) return 'may have had an effect, but is not named';
  if (last.end !== 'done') return undos.length > 0 ? 'is undone, but never finished' : undefined;
  if (undos.some(({ result }) => result.try !== last.index)) return 'is undone with another result';
  const isNamed = death.includes(`The step "${name}" is not undone`);
  if (undos.at(-1)?.end === 'done') return isNamed ? 'is wrongly said not to be undone' : undefined;
  if (!isNamed) return 'has finished, but is neither undone nor named';
  if (undos.length === 0) return story.hasForgottenPath ? undefined : 'had its undo left out';
  return last.plan.undo.tries.includes('works') ? 'had its undo given up too soon' : undefined;
}

function* checkOrder(story) {
  const { run, path, undos } = story;
  if (undos.length === 0) return;
  const names = [...new Set(undos.map(({ name }) => name))];
  const ends = names.map((name) => lastTryOf(story, name).endIndex);
  if (ends.some((end, index) => end > ends[index - 1])) {
    yield `The undos did not run latest first: ${names.join(', ')}.`;
  }
  const tries = run.log.filter(({ kind }) => kind === 'step' || kind === 'undo');
  for (const event of tries) {
    const { kind, message, name, index, endIndex = index } = event;
    const mustBeOver = message === path ? kind === 'step' : isAwaitedBy(path, event, run);
    if (mustBeOver && endIndex > undos[0].index) {
      yield `The ${kind} ${name} of ${message} was not over when the undos began.`;
    }
  }
  for (const [position, undo] of undos.entries()) {
    if (undo.endIndex > undos[position + 1]?.index) yield `Two undos ran at once.`;
  }
}

/** Whether a try belongs to a descendant that the message at `path` waits for before its undos. */
function isAwaitedBy(path, { kind, message, name, plan, index }, run) {
  if (!message.startsWith(`${path}/`)) return false;
  const undosOf = (owner) =>
    run.log.filter((each) => each.kind === 'undo' && each.message === owner);
  // A child that dies with nothing to undo has ended for its parent, but its own children go on.
  const isBetween = (dead) => dead.startsWith(`${path}/`) && message.startsWith(`${dead}/`);
  const deadBetween = [...run.deaths.keys()].filter(isBetween);
  if (deadBetween.some((dead) => undosOf(dead).length === 0)) return false;
  // A cancel that meets a child just as it reports its death has it try its failed undos again.
  const isRepeat = undosOf(message).some((each) => each.name === name && each.index < index);
  return !(kind === 'undo' && isRepeat && !plan.tries.includes('works'));
}

export function* checkCancel(story) {
  const { run, path, death } = story;
  const answer = run.log.find(({ kind }) => kind === 'answer');
  if (path !== ROOT || !answer) return;
  if (!answer.answer) {
    if (death !== undefined) yield '`cancel` gave false for a message that is still stored.';
    return;
  }
  const late = story.steps.find(({ plan, at }) => plan.undo && at > answer.at + START_TIME);
  if (late) yield `The step ${late.name} began after the cancel.`;
  // This is a known limit: if a worker crashes just after it wrote a death that raced with the
  // cancel, the message stays dead until `cancel` is called again. Its undos have run by then.
  const mayMissCancel = run.log.some(
    ({ kind, at, index }) =>
      kind === 'crash' && index > story.events.at(-1).index && Math.abs(at - answer.at) < RACE_TIME,
  );
  if (death !== undefined && !mayMissCancel && !/is unknown|is not undone/.test(death)) {
    yield `It was cancelled, but stays dead of "${death}".`;
  }
}
