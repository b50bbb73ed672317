import { setImmediate } from 'node:timers/promises';
import { PitstopError } from '../../../core/errors.js';
import { NOT_HANDLED, UnrecoverableError } from '../../../core/handler-errors.js';
import { sizeOf } from '../../../core/message/bson.js';
import { parseId } from '../../../core/message/id.js';
import { show } from '../../../core/message/show.js';
import type { Delivery } from '../../../engine/delivery.js';
import type { Outcome } from '../../../engine/outcome.js';
import { stepStatesOf, type StepState } from '../../../storage/step-states.js';
import { LEASE_LOST } from '../journal-writer.js';
import type { LeasedJournal } from '../leased-journal.js';
import { MethodCall, type CallEnd } from '../method-call.js';
import { ErrorRecorder } from '../recorded-error.js';
import { ResultQueue } from '../result-queue.js';
import { tooLargeMessage } from '../size-limits.js';
import type { StepServices } from '../step-services.js';
import { warnOfUnknownEffects } from '../undo/undo-problems.js';
import { CallRules } from './call-rules.js';
import { StepFailures } from './step-failures.js';
import { Suspender, type PendingWait } from './suspender.js';
import { never, TrackedPromise } from './tracked-promise.js';

const CANCELLED = new PitstopError('PITSTOP_CANCELLED', 'The message was cancelled.');

/**
 * Thrown inside a step or a wait when the call is ending. `StepExecution` turns it into a promise
 * that never settles, so the handler does not see it.
 */
export class CallEnding extends Error {}

/**
 * Tracks one call of a handler with steps, and decides when it is over: when no step is running,
 * and the handler has returned, thrown, has only a wait or retry delays left, or has made a mistake
 * that no retry can fix. Any step or wait that the handler is then awaiting never settles, so the
 * code after it does not run, not even a `catch` or a `finally`.
 */
export class StepExecution {
  /** The state of each step at the start of the call. */
  readonly states: ReadonlyMap<string, StepState>;
  readonly results: ResultQueue;
  readonly errors: ErrorRecorder;
  readonly failures: StepFailures;
  readonly suspender: Suspender;
  readonly rules: CallRules;
  readonly method = new MethodCall(() => this.onChange());
  /** How many steps have been called and have not settled, including those in a retry delay. */
  private openSteps = 0;
  private openWait?: string;
  /** Set once the handler has returned or thrown, and its interceptors and filters have too. */
  private handlerEnd?: CallEnd;
  private outcomes: Outcome[] = [];
  /** The first error that fails the call even if the handler catches it. */
  private fatal?: { error: unknown };
  /** The steps that threw. `isLate` is set if the failure counts even though it was awaited. */
  private readonly rejections: {
    step: TrackedPromise<unknown>;
    error: unknown;
    isLate: boolean;
  }[] = [];
  /** Set once the end of the call is decided. Its last writes may still be under way. */
  private isOver = false;
  private isHandlerBlocked = false;
  /**
   * Resolves the promise that `waitForEnd` is awaiting, so that it checks `isIdle` again. It must
   * be called after each change that can make the call idle.
   */
  private onChange = () => {};

  constructor(
    readonly delivery: Delivery,
    readonly journal: LeasedJournal,
    readonly services: StepServices,
  ) {
    const { record, pipeline } = delivery;
    this.states = stepStatesOf(record);
    const failures = [...this.states.values()].flatMap(({ tries }) => tries.failure ?? []);
    this.results = new ResultQueue(record.journal ?? [], failures);
    this.errors = new ErrorRecorder(pipeline.route.errors);
    this.failures = new StepFailures(record, journal, this.errors, services);
    this.rules = new CallRules(() => services.isInTransaction());
    this.suspender = new Suspender(record, journal, services.clock, {
      isStopping: () => this.isStopping || this.handlerEnd?.threw === true,
      hasHandlerEnded: () => this.hasHandlerEnded,
      onChange: () => this.onChange(),
    });
    journal.onReload = () => this.onReload();
  }

  /** Calls the handler through `call`, and returns the outcomes. It rejects if the call fails. */
  async run(call: () => Promise<Outcome[]>): Promise<Outcome[]> {
    const noteEnd = (end: CallEnd) => {
      // A call that was cut short has ended only for the interceptors, and not for the handler.
      if (!this.method.isCutShort) this.handlerEnd = end;
      this.onChange();
    };
    try {
      void this.rules.runOutsideSteps(call).then(
        (outcomes) => {
          this.outcomes = outcomes;
          noteEnd({ threw: false });
        },
        (error: unknown) => noteEnd({ threw: true, error }),
      );
      return await this.waitForEnd();
    } finally {
      this.close();
    }
  }

  /** Validates the step's name, calls `perform` with it, and tracks the step until it ends. */
  runStep<T>(given: unknown, hasRetry: boolean, perform: (name: string) => Promise<T>): Promise<T> {
    const step: TrackedPromise<T> = TrackedPromise.of(
      this.enter('step', given, async (name) => {
        this.openSteps++;
        try {
          return await perform(name);
        } catch (error) {
          this.rejections.push({ step, error, isLate: this.isLateFailure(name, hasRetry) });
          throw error;
        } finally {
          this.openSteps--;
          this.onChange();
        }
      }),
    );
    return step;
  }

  /** Like `runStep`, for a wait. */
  runWait<T>(
    kind: PendingWait['kind'],
    given: unknown,
    perform: (name: string) => Promise<T>,
  ): Promise<T> {
    const waited = this.enter(kind, given, async (name) => {
      const subject = `The ${kind} ${show(name)}`;
      this.refuseIf(this.rules.checkWait(subject, this.openWait));
      if (!this.results.isRecorded(name)) this.refuseIf(this.rules.checkNoTransaction(subject));
      this.openWait = name;
      try {
        return await perform(name);
      } finally {
        this.openWait = undefined;
        this.onChange();
      }
    });
    return TrackedPromise.of(waited);
  }

  /** Awaits a write whose failure fails the whole call. The handler never sees that failure. */
  async awaitWrite<T>(write: Promise<T>): Promise<T> {
    try {
      return await write;
    } catch (error) {
      if (error === LEASE_LOST) this.delivery.abort(LEASE_LOST);
      this.setFatal(error);
      throw new CallEnding();
    }
  }

  /**
   * Throws for a mistake that no retry can fix. The message becomes dead even if the handler
   * catches the error.
   */
  refuse(problem: string): never {
    const error = new UnrecoverableError(problem);
    this.setFatal(error);
    throw error;
  }

  refuseIf(problem: string | undefined): void {
    if (problem !== undefined) this.refuse(problem);
  }

  /** Returns the result of `read`. If that throws, passes its message to `refuse`. */
  validate<T>(subject: string, read: () => T): T {
    try {
      return read();
    } catch (error) {
      this.refuse(`${subject}: ${error instanceof Error ? error.message : show(error)}`);
    }
  }

  /** Makes the message dead if `addition` would take it over `maxMessageSize`. */
  requireRoom(subject: string, addition: Record<string, unknown>): void {
    const { maxSize } = this.services;
    if (this.journal.size + sizeOf(addition) <= maxSize) return;
    this.refuse(tooLargeMessage(subject, maxSize));
  }

  /**
   * Returns whether a step or a wait may start. Nothing may once the delivery is aborted. The call
   * then fails with `NOT_HANDLED`, which gives the message back without using an attempt.
   */
  mayGoOn(): boolean {
    if (this.delivery.aborted) this.setFatal(NOT_HANDLED);
    return !this.isStopping;
  }

  /** Ends the call, without any further write. */
  close(): void {
    this.isOver = true;
    this.suspender.stopTimer();
    this.isHandlerBlocked ||= this.suspender.isNeeded;
    this.releaseInterceptors();
    this.onChange();
  }

  get hasOpenSteps(): boolean {
    return this.openSteps > 0;
  }

  get hasEnded(): boolean {
    return this.isOver;
  }

  /** Whether it is Pitstop's turn to act in this call, and not that of the app's code. */
  get isBusy(): boolean {
    return this.isIdle || !this.results.isEmpty;
  }

  /** Whether a notice would end a wait while the call goes on for its steps. */
  get awaitsNotice(): boolean {
    return this.suspender.pendingWait?.kind === 'waitFor';
  }

  private get isStopping(): boolean {
    return this.isOver || this.fatal !== undefined;
  }

  private get hasHandlerEnded(): boolean {
    return (this.method.end ?? this.handlerEnd) !== undefined;
  }

  private get hasRunningSteps(): boolean {
    return this.openSteps > this.suspender.delayCount;
  }

  /**
   * Whether the handler has nothing more to do in this call. Pitstop may still have to write the
   * journal or suspend the message.
   */
  private get isIdle(): boolean {
    if (this.isOver) return true;
    if (this.hasRunningSteps) return false;
    if (this.fatal) return true;
    if (this.openWait !== undefined && !this.suspender.pendingWait) return false;
    // If the method has ended, its interceptors are still at work.
    return this.handlerEnd !== undefined || (!this.method.end && this.suspender.isNeeded);
  }

  /**
   * Makes the checks that steps and waits share, and calls `begin`. If the call is ending, or ends
   * meanwhile, the promise never settles.
   */
  private async enter<T>(
    kind: string,
    given: unknown,
    begin: (name: string) => Promise<T>,
  ): Promise<T> {
    // The handler goes on only if the suspension fails, which the tick gives time to show.
    if (this.suspender.writing) await this.suspender.writing.then(() => setImmediate(), never);
    const isAwaitingChildren = this.openWait !== undefined && this.suspender.isNeeded;
    if (this.handlerEnd && (this.isOver || !this.hasOpenSteps) && !isAwaitingChildren) {
      this.rejectLateCall(kind, given);
    }
    if (!this.mayGoOn()) return this.block();
    const name = this.validate(`A ${kind}`, () => parseId(given, 'a name'));
    this.refuseIf(this.rules.checkName(name, this.method.runCount));
    try {
      const result = await begin(name);
      if (!this.isOver) return result;
    } catch (error) {
      if (!this.isOver && !(error instanceof CallEnding)) throw error;
    }
    return this.block();
  }

  /**
   * A step that fails after the handler has returned fails the call, so that it runs again. But
   * such a step has usually just lost a race, which must not kill the message or undo its work. So
   * this does not apply to a step that has had its own tries, nor to a message with undos.
   */
  private isLateFailure(name: string, hasRetry: boolean): boolean {
    if (!this.handlerEnd || this.results.isRecorded(name)) return false;
    return !hasRetry && !this.delivery.record.summary?.hasUndos;
  }

  private rejectLateCall(kind: string, name: unknown): never {
    const text =
      `The ${kind} ${show(name)} of topic ${show(this.delivery.record.topic)} was called after its handler ` +
      'had ended, so it does not run. Await every step and wait before the handler returns.';
    // If the handler has thrown, as in a `Promise.all`, its other branches are not at fault.
    if (!this.handlerEnd?.threw) this.services.warn(text);
    throw new PitstopError('PITSTOP_INVALID', text);
  }

  private block(): Promise<never> {
    this.isHandlerBlocked = true;
    this.releaseInterceptors();
    return never();
  }

  /**
   * Ends the call for the interceptors if the handler will never return. A step that outlasts its
   * call may still use what an interceptor has borrowed, so that must end first.
   */
  private releaseInterceptors(): void {
    if (this.isOver && this.isHandlerBlocked && !this.hasRunningSteps) this.method.cutShort();
  }

  private async waitForEnd(): Promise<Outcome[]> {
    while (!this.isOver) {
      if (!this.isIdle) {
        await new Promise<void>((resolve) => {
          this.onChange = resolve;
        });
      }
      // Wait one tick, as the handler may be about to continue after a step that just finished.
      if (this.isIdle) await setImmediate();
      if (!this.isIdle || this.isOver) continue;
      const unhandled = this.rejections.find(({ step, isLate }) => isLate || !step.isAwaited);
      const failure = this.handlerEnd?.threw ? this.handlerEnd : unhandled;
      if (this.fatal || failure || !this.suspender.isNeeded) return this.finish(failure);
      // A step that has failed beside the wait or the retry delay must not run in the next call.
      void this.failures.beforeGoingOn();
      const outcome = await this.suspender.suspend();
      if (outcome) return [outcome];
    }
    // The engine has stopped waiting for this call, and ignores its outcome.
    return [];
  }

  /** Makes the last writes of a call that does not suspend its message. */
  private async finish(failure: { error: unknown } | undefined): Promise<Outcome[]> {
    this.isOver = true;
    await this.journal.flushed();
    if (!failure) await this.closeToCancels();
    if (this.fatal) throw this.fatal.error;
    if (!failure) {
      warnOfUnknownEffects(this.delivery.record, this.services.warn);
      return this.outcomes;
    }

    // An interceptor may have replaced the method's error, or failed the call by itself. Only what
    // the handler's own code has thrown decides which failures are forgotten.
    const thrown = failure === this.handlerEnd ? this.method.end : { threw: true, ...failure };
    const isFinal =
      thrown?.threw === true &&
      (await this.failures.afterThrow(thrown.error, this.delivery.aborted));
    if (isFinal && !this.delivery.aborted) return [{ kind: 'dead', error: failure.error }];
    throw failure.error;
  }

  /** Ensures that `cancel` does not return `true` for a message that is acked with no undo. */
  private async closeToCancels(): Promise<void> {
    if (!this.delivery.record.summary?.hasUndos) return;
    const plan = { summary: { hasReturned: true }, attempts: 1 };
    await this.journal.compareAndWrite(() => (this.fatal ? undefined : plan));
  }

  private onReload(): void {
    if (this.delivery.record.summary?.isCancelled) {
      // The call ends when its running steps have. The next one runs the undos.
      this.setFatal(NOT_HANDLED);
      this.delivery.abort(CANCELLED);
    }
    this.suspender.resumeDue();
  }

  private setFatal(error: unknown): void {
    this.fatal ??= { error };
    this.onChange();
  }
}
