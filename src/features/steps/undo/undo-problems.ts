import { toFailure } from '../../../core/failure.js';
import { fromValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import type { Warn } from '../../../core/warnings.js';
import type { FailureEntry } from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import { stepStatesOf } from '../../../storage/step-states.js';

/** An error quotes this many characters of the error of each undo. */
const QUOTE_LENGTH = 300;

/** Returns the steps that may have left an effect behind, although no undo is left to run. */
export function problemsOf(record: MessageRecord) {
  const states = [...stepStatesOf(record).values()].reverse();
  return {
    unknown: states.filter(({ isEffectUnknown }) => isEffectUnknown).map(({ name }) => name),
    failed: states.flatMap(({ undoTries }) => undoTries.failure ?? []),
  };
}

/** Returns the error that a message dies of: `cause`, or one that also names each problem. */
export function withProblems<T>(cause: T, record: MessageRecord): T | Error {
  const { unknown, failed } = problemsOf(record);
  if (unknown.length + failed.length === 0) return cause;
  // The names come before the quoted errors, because `lastError` keeps only the start of a message.
  const sentences = [
    ...unknown.map(
      (name) =>
        `The effect of the step ${show(name)} is unknown, as its last try timed out, was cut off or could not be recorded.`,
    ),
    ...failed.map(({ name }) => `The step ${show(name)} is not undone.`),
    ...(unknown.length > 0 ? ['Check such an effect yourself, and then call `remove`.'] : []),
    ...(failed.length > 0
      ? ['Fix the cause, and call `retryDead` to run failed undos again.']
      : []),
    ...failed.map((failure) => `The undo of ${show(failure.name)} failed: ${quote(failure)}`),
  ];
  return new Error(sentences.join(' '), { cause });
}

/** Called before an ack. The handler may have caught the timeout of a step that did take effect. */
export function warnOfUnknownEffects(record: MessageRecord, warn: Warn): void {
  if (!record.summary?.hasUndos) return;
  for (const name of problemsOf(record).unknown) {
    warn(
      `Message ${show(record.id)} of topic ${show(record.topic)} has finished, but the effect of ` +
        `its step ${show(name)} is unknown, as its last try timed out or was cut off. Check it yourself.`,
    );
  }
}

function quote(failure: FailureEntry): string {
  const { message } = Object(fromValue(failure)) as { message?: unknown };
  return toFailure(message, 0).message.slice(0, QUOTE_LENGTH);
}
