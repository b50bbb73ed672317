import { isSnooze } from '../../../core/handler-errors.js';
import { show } from '../../../core/message/show.js';
import { entriesOf, type FailureEntry } from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import { stepStatesOf } from '../../../storage/step-states.js';
import type { LeasedJournal } from '../leased-journal.js';
import type { ErrorRecorder } from '../recorded-error.js';
import { noteDeath } from '../revival.js';
import type { StepServices } from '../step-services.js';

/** A failure of a step that this call has made, or has read from the journal. */
export interface StepFailure {
  /** The entry for the failure. That of a new failure gets its `value` when it is recorded. */
  entry: FailureEntry;
  error: unknown;
  /** How many failures the handler had seen when it called this step. */
  seenBefore: number;
}

/**
 * Decides which failures of one call are recorded, and which are forgotten when the handler throws.
 *
 * Most failures are not caught, and fail the call. Recording those would cost two writes, so a new
 * failure is recorded only when the handler goes on to another step or a wait.
 */
export class StepFailures {
  /** The failures that the handler has seen, in that order. */
  private readonly seen: StepFailure[] = [];
  private unrecorded: StepFailure[] = [];
  /** The new failures that have not been checked for a class that a later call would lose. */
  private unchecked: StepFailure[] = [];
  private recording?: Promise<void>;

  constructor(
    private readonly record: MessageRecord,
    private readonly journal: LeasedJournal,
    private readonly errors: ErrorRecorder,
    private readonly services: StepServices,
  ) {}

  get seenCount(): number {
    return this.seen.length;
  }

  add(failure: StepFailure): void {
    this.unrecorded.push(failure);
    this.unchecked.push(failure);
  }

  markSeen(failure: StepFailure): void {
    this.seen.push(failure);
  }

  /** Called when the result of a step or the end of a wait is queued for the journal. */
  noteResult(name: string): void {
    for (const { entry } of this.unrecorded) entry.before ??= name;
  }

  /**
   * Called before a step runs or a wait begins, which may be the handler's reaction to a failure.
   * Returns a promise if the failures so far are not yet in the journal.
   */
  beforeGoingOn(): Promise<void> | undefined {
    for (const failure of this.unchecked) this.warnIfClassIsLost(failure);
    this.unchecked = [];
    return this.recordAll();
  }

  /** Records the new failures in order. Returns `undefined` if all are in the journal already. */
  recordAll(): Promise<void> | undefined {
    const written = this.unrecorded.map((failure) => this.write(failure)).at(-1);
    this.unrecorded = [];
    if (!written) return this.recording;
    this.recording = written;
    const clear = () => {
      if (this.recording === written) this.recording = undefined;
    };
    written.then(clear, () => undefined);
    return written;
  }

  /**
   * Called when the handler has thrown `error`. It forgets the failures whose steps the retry must
   * run again. Returns whether the message must die, because `error` is a final failure.
   * `isAborted` means that a shutdown has caused the throw, which forgets as little as a snooze.
   */
  async afterThrow(error: unknown, isAborted: boolean): Promise<boolean> {
    const { journal, record, seen } = this;
    const thrown = thrownAmong(seen, error);
    for (const failure of this.unrecorded) {
      if (failure.entry.isFinal && !thrown.includes(failure)) void this.write(failure);
    }
    this.unrecorded = [];
    await journal.flushed();
    const isSnoozing = isAborted || isSnooze(error);
    if (entriesOf(record, 'failure').length > 0) await this.forget(thrown, isSnoozing);
    return thrown.some(({ entry }) => entry.isFinal);
  }

  private async forget(thrown: StepFailure[], isSnoozing: boolean): Promise<void> {
    const { journal, record } = this;
    const entries = record.journal!;
    const namesOf = (failures: StepFailure[]) => new Set(failures.map(({ entry }) => entry.name));
    const thrownNames = namesOf(thrown);
    // The step that the handler throws may be its reaction to these failures, such as a refund.
    const countBefore = Math.max(0, ...thrown.map(({ seenBefore }) => seenBefore));
    const earlierNames = namesOf(this.seen.slice(0, countBefore));
    const lastWait = entries.findLastIndex(({ kind }) => kind === 'wait');
    const lastResult = entries.findLastIndex(({ kind }) => kind === 'step');

    const at = this.services.clock.now();
    const causesOfDeath: string[] = [];
    for (const { name, tries } of stepStatesOf(record).values()) {
      if (!tries.failure) continue;
      const isThrown = thrownNames.has(name);
      if (tries.failure.isFinal) {
        if (isThrown) causesOfDeath.push(name);
        continue;
      }
      const position = entries.indexOf(tries.failure);
      const mayStay = isSnoozing || position < lastWait || earlierNames.has(name);
      if (mayStay && !isThrown) continue;
      if (position < lastResult) this.warnOfOtherBranch(name);
      void journal.add({ kind: 'forget', name, at });
    }
    await noteDeath(journal, record, causesOfDeath, at);
    await journal.flushed();
  }

  private write({ entry, error }: StepFailure): Promise<void> {
    return this.journal.add({ ...entry, ...this.errors.record(error) });
  }

  private warnIfClassIsLost({ error }: StepFailure): void {
    const type = this.errors.lostClassOf(error);
    if (type === undefined) return;
    this.services.warn(
      `A step of topic ${show(this.record.topic)} failed with an error of the class ${show(type)}, ` +
        'which is recorded without that class, so `instanceof` will not match it in a later call. ' +
        "Add the class to the handler's option `errors`.",
    );
  }

  private warnOfOtherBranch(name: string): void {
    this.services.warn(
      `The step ${show(name)} of topic ${show(this.record.topic)} failed, and a later step finished. ` +
        'The handler then threw, so the failed step runs again, and the handler may take another ' +
        'branch. Give the step `retry`, which makes its failure final, or give the steps an `undo`.',
    );
  }
}

/** Returns the failures that `error` is, or has as a `cause` or inside an `AggregateError`. */
function thrownAmong(failures: StepFailure[], error: unknown): StepFailure[] {
  const parts = partsOf(error);
  const matching = failures.filter((failure) => parts.has(failure.error));
  // If two steps have thrown the same value, the handler is taken to have thrown the later one.
  const latest = new Map(matching.map((failure) => [failure.error, failure]));
  return matching.filter((each) => each.entry.isFinal === true || latest.get(each.error) === each);
}

function partsOf(error: unknown): Set<unknown> {
  const parts = new Set([error]);
  // Iterating a set also visits the values that are added meanwhile.
  for (const part of parts) {
    try {
      const { cause, errors } = Object(part) as { cause?: unknown; errors?: unknown };
      if (cause !== undefined) parts.add(cause);
      if (Array.isArray(errors)) for (const each of errors) parts.add(each);
    } catch {
      // A getter of the error has thrown, so nothing is known of its causes.
    }
  }
  return parts;
}
