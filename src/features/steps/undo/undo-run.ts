import { isSnooze, isUnrecoverable, NOT_HANDLED } from '../../../core/handler-errors.js';
import { sizeOf } from '../../../core/message/bson.js';
import { fromValue } from '../../../core/message/payload.js';
import { narrowRetry } from '../../../core/retry.js';
import type { Delivery } from '../../../engine/delivery.js';
import type { Outcome } from '../../../engine/outcome.js';
import type { Run } from '../../../engine/pipeline.js';
import type { StepDetails } from '../../../handlers/step-context.js';
import { entriesOf, type Entry } from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import { afterTry, stepsLeftToUndo, type StepState } from '../../../storage/step-states.js';
import type { StepMethods } from '../call/step-methods.js';
import { wakeTime, type RetryDelay } from '../call/suspender.js';
import type { ChildCanceller } from '../children/child-canceller.js';
import type { LeasedJournal } from '../leased-journal.js';
import { ErrorRecorder } from '../recorded-error.js';
import { noteDeath } from '../revival.js';
import type { StepSettings } from '../step-options.js';
import type { StepServices } from '../step-services.js';
import { TryRunner, type FailedTry } from '../try-runner.js';
import { UndoCollector } from './undo-collector.js';
import { problemsOf } from './undo-problems.js';

/** The undos that the handler does supply wait for these attempts, so there are only a few. */
const COLLECT_ATTEMPTS = 3;

/** The changes to the summary that go with an `undoing` entry. */
export const UNDOING = {
  isUndoing: true,
  waiting: undefined,
  retryAt: undefined,
  hasReturned: undefined,
};

/**
 * One delivery of a message that is cancelled or about to die. It cancels the message's children
 * and waits for them, runs the undos that are left, latest first, and then ends the message.
 */
export class UndoRun {
  private readonly delivery: Delivery;
  private readonly record: MessageRecord;
  private readonly errors: ErrorRecorder;
  private collector?: UndoCollector;
  /** Whether the app's code is running: the handler, or an undo. */
  private isInApp = false;

  constructor(
    private readonly engineRun: Run,
    private readonly journal: LeasedJournal,
    private readonly services: StepServices,
    private readonly children: ChildCanceller,
  ) {
    this.delivery = engineRun.job[0]!;
    this.record = this.delivery.record;
    this.errors = new ErrorRecorder(engineRun.route.errors);
  }

  /** Whether it is Pitstop's turn to act in this delivery, and not that of the app's code. */
  get isBusy(): boolean {
    return !this.isInApp || this.collector?.isBusy === true;
  }

  async run(callHandler: (methods: StepMethods) => Promise<unknown>): Promise<Outcome> {
    const { journal, record } = this;
    const entry: Entry = { kind: 'undoing', name: '', at: this.services.clock.now() };
    const begin = { entries: [entry], summary: UNDOING, attempts: 1 };
    await journal.compareAndWrite(() => (record.summary?.isUndoing ? undefined : begin));
    const suspension =
      (await this.children.cancelAndWait(record, journal)) ?? (await this.undoAll(callHandler));
    return suspension ?? this.finish();
  }

  /** Returns the outcome of the delivery if an undo must be tried again later. */
  private async undoAll(
    callHandler: (methods: StepMethods) => Promise<unknown>,
  ): Promise<Outcome | undefined> {
    const { record } = this;
    // The journal does not know of an undo that a deploy has added since the handler's latest call.
    // So after a cancel, which needs no such call, every finished step is looked at.
    const steps = stepsLeftToUndo(record).filter(
      ({ hasUndo }) => hasUndo || record.summary?.isCancelled,
    );
    if (steps.length === 0) return undefined;
    const names = new Set(steps.map(({ name }) => name));
    const collector = new UndoCollector(record, names, this.errors, this.services);
    this.collector = collector;
    try {
      await this.inApp(() => collector.collect(callHandler));
      this.retryIfCallFailed(collector, steps);
      for (const step of steps) {
        const settings = collector.reached.get(step.name);
        if (settings?.undo) {
          const delay = await this.undo(step, settings);
          if (delay) return await this.suspend(delay);
        } else if (step.hasUndo) {
          this.stopIfAborted();
          await this.giveUp(step, {
            error: new Error(collector.whyMissing(step.name)),
            attempt: 1,
          });
        }
      }
      return undefined;
    } finally {
      collector.end();
    }
  }

  /** Fails the delivery if the handler has thrown, perhaps by chance, before it gave every undo. */
  private retryIfCallFailed({ failure, reached }: UndoCollector, steps: StepState[]): void {
    if (!failure || isUnrecoverable(failure.error) || isSnooze(failure.error)) return;
    const { attempts } = narrowRetry(this.engineRun.route.retry, this.record.retry);
    const hasAttempts = this.record.attempts < Math.min(attempts, COLLECT_ATTEMPTS);
    const lacksUndo = steps.some(({ name, hasUndo }) => hasUndo && !reached.has(name));
    if (hasAttempts && lacksUndo) throw failure.error;
  }

  /** Tries an undo until it finishes or fails for good, or returns the delay before its next try. */
  private async undo(step: StepState, settings: StepSettings): Promise<RetryDelay | undefined> {
    const { journal, delivery, services } = this;
    const { clock, maxSize } = services;
    const { name } = step;
    const runner = new TryRunner(delivery, services, { name, isUndo: true }, settings);
    const work = (details: StepDetails) => settings.undo!(fromValue(step.result!), details);
    if (!step.hasUndo) await this.noteAddedUndo(name);
    let tries = step.undoTries;
    let holds: RetryDelay['holds'];
    while ((tries.retryAt ?? 0) <= clock.now()) {
      await journal.confirmLease();
      this.stopIfAborted();
      // Each undo has the handler's whole `timeout`, as its step may have had a call to itself.
      this.engineRun.timeout.restart();
      const tried = await this.inApp(() => runner.tryOnce(work, tries.used + 1));
      if ('result' in tried) {
        await journal.add({ kind: 'undo', name, at: clock.now() });
        return undefined;
      }
      this.stopIfAborted();
      const planned = runner.planRetry(tried, tries);
      const retry = planned && journal.size + sizeOf(planned) <= maxSize ? planned : undefined;
      runner.announce(tried, retry);
      if (!retry) return this.giveUp(step, tried);
      await journal.add(retry);
      tries = afterTry(tries, retry);
      holds = isSnooze(tried.error) ? tried.error.holds : undefined;
    }
    return { until: tries.retryAt!, holds };
  }

  /** If the undo crashes its process again and again, `UndoTrigger` must know that it exists. */
  private async noteAddedUndo(name: string): Promise<void> {
    const entry: Entry = { kind: 'begin', name, at: this.services.clock.now() };
    await this.journal.compareAndWrite(() => ({ entries: [entry], summary: { hasUndos: true } }));
  }

  private async giveUp({ name }: StepState, { error, attempt }: FailedTry): Promise<undefined> {
    const at = this.services.clock.now();
    const value = this.errors.record(error);
    await this.journal.add({ kind: 'failure', name, at, attempt, isFinal: true, ...value });
    return undefined;
  }

  private async suspend({ until, holds }: RetryDelay): Promise<Outcome> {
    const at = wakeTime(until);
    await this.journal.compareAndWrite(() => ({
      summary: { waiting: undefined, retryAt: until },
      attempts: 0,
      visibleAt: at,
    }));
    return { kind: 'snooze', at, isWritten: true, ...(holds && { holds }) };
  }

  /** `UndoTrigger` adds the names of the steps that are not undone to the error of a death. */
  private async finish(): Promise<Outcome> {
    const { journal, record } = this;
    const { unknown, failed } = problemsOf(record);
    if (record.summary?.isCancelled && unknown.length + failed.length === 0) {
      return { kind: 'cancelled' };
    }
    const names = failed.map(({ name }) => name);
    await noteDeath(journal, record, names, this.services.clock.now());
    return { kind: 'dead', error: this.causeOfEnd() };
  }

  private causeOfEnd(): unknown {
    const [entry] = entriesOf(this.record, 'undoing');
    if (entry?.value === undefined) return new Error('The message was cancelled.');
    const error = this.errors.restore(entry);
    if (error instanceof Error && entry.stack !== undefined) error.stack = entry.stack;
    return error;
  }

  /** After a shutdown, a timeout or a lost lease, a later delivery goes on with the undos. */
  private stopIfAborted(): void {
    // eslint-disable-next-line @typescript-eslint/only-throw-error
    if (this.delivery.aborted) throw NOT_HANDLED;
  }

  private async inApp<T>(work: () => Promise<T>): Promise<T> {
    this.isInApp = true;
    try {
      return await work();
    } finally {
      this.isInApp = false;
    }
  }
}
