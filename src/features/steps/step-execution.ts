import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import { NOT_HANDLED, UnrecoverableError } from '../../core/handler-errors.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import { LeasedJournal } from './leased-journal.js';
import { LEASE_LOST, type JournalWriter } from './journal-writer.js';
import { never, TrackedPromise } from './tracked-promise.js';

/** Identifies the step whose function is running in the current async context, if any. */
const currentStep = new AsyncLocalStorage<{ execution: StepExecution; name: string }>();

/** A wait that is not over, and for which the message must be suspended. */
export interface PendingWait {
  /**
   * Writes the wait, which ends the lease, and returns the time at which the message wakes. Returns
   * `undefined` if the wait turns out to be over.
   */
  suspend(): Promise<number | undefined>;
}

/**
 * Asks for the message to be suspended as soon as no step is in flight. The promise resolves only
 * if the wait turns out to be over by then.
 */
export type RequestSuspend = (pending: PendingWait) => Promise<void>;

/**
 * Tracks one call of a handler with steps, and decides when it is over: when no step is in flight,
 * and the handler has returned, thrown, reached a wait or made a mistake that no retry can fix. Any
 * step or wait that the handler is then awaiting never settles, so the code after it does not run,
 * not even a `catch` or a `finally`.
 */
export class StepExecution {
  readonly journal: LeasedJournal;
  private readonly usedNames = new Set<string>();
  private stepsInFlight = 0;
  /** The wait that the handler is in. It has `pending` once it has asked to suspend the message. */
  private wait?: { name: string; pending?: PendingWait };
  /** Set once the handler has returned or thrown. */
  private handlerEnd?: { threw: false } | { threw: true; error: unknown };
  /** The first error that fails the call even if the handler catches it. */
  private fatal?: { error: unknown };
  /** The steps that threw. `isLate` means that the handler had already ended. */
  private readonly failures: { step: TrackedPromise<unknown>; error: unknown; isLate: boolean }[] =
    [];
  private isOver = false;
  /** Set while a wait is being written. A step that is called meanwhile waits for it. */
  private suspending?: Promise<unknown>;
  /**
   * Resolves the promise that `waitForEnd` is awaiting, so that it checks `isIdle` again. It must
   * be called after each change that can make the call idle.
   */
  private onChange = () => {};

  constructor(
    private readonly delivery: Delivery,
    over: Promise<void>,
    journalWriter: JournalWriter,
    clock: Clock,
    private readonly warn: Warn,
  ) {
    this.journal = new LeasedJournal(
      delivery,
      journalWriter,
      clock,
      () => !this.isOver && !delivery.isLost,
    );
    void over.then(() => this.close());
  }

  /**
   * Calls the handler, and rejects if the call fails. Resolves to the time at which the message
   * wakes if it was suspended, and to `undefined` if the handler finished, or if the engine has
   * stopped waiting for it.
   */
  async run(call: () => Promise<unknown>): Promise<number | undefined> {
    try {
      // If the message has no summary yet, write one. The empty plan `{}` is enough, because
      // `compareAndWrite` always adds a summary with a new `revision`. That turns a `plain` message
      // into an `extended` one, which 0.1.0, knowing nothing of steps, leaves alone.
      await this.awaitWrite(
        this.journal.compareAndWrite(() => (this.delivery.record.summary ? undefined : {})),
        true,
      );
      // This call can inherit the async context of another message's step, if that step stored or
      // notified this message. `exit` drops that step's `currentStep` value, which would otherwise
      // keep the other execution and its record in memory while this handler runs.
      void currentStep.exit(call).then(
        () => {
          this.handlerEnd = { threw: false };
          this.onChange();
        },
        (error: unknown) => {
          this.handlerEnd = { threw: true, error };
          this.onChange();
        },
      );
      return await this.waitForEnd();
    } finally {
      this.close();
    }
  }

  /** Runs a step's function in an async context in which `runWait` can detect a nested wait. */
  runInsideStep<T>(name: string, work: () => T): T {
    return currentStep.run({ execution: this, name }, work);
  }

  /** Validates the step's name, calls `perform` with it, and tracks the step until it ends. */
  runStep<T>(given: unknown, perform: (name: string) => Promise<T>): Promise<T> {
    if (this.suspending) return this.suspending.then(() => this.runStep(given, perform));
    const step: TrackedPromise<T> = TrackedPromise.of(
      this.enter('step', given, (name) =>
        this.countInFlight(perform(name)).catch((error: unknown) => {
          this.failures.push({ step, error, isLate: this.handlerEnd !== undefined });
          throw error;
        }),
      ),
    );
    return step;
  }

  /**
   * Validates the wait's name, and calls `begin` with it. `begin` returns the wait's result, and
   * first awaits `requestSuspend` if the wait is not over. `kind` is the method's name, for errors.
   */
  runWait<T>(
    kind: string,
    given: unknown,
    begin: (name: string, requestSuspend: RequestSuspend) => Promise<T>,
  ): Promise<T> {
    const waited = this.enter(kind, given, async (name) => {
      const step = currentStep.getStore();
      if (step?.execution === this) {
        this.refuse(
          `The ${kind} ${show(name)} is inside the step ${show(step.name)}. Move it out: a step must run to its end.`,
        );
      }
      // The handler has called this wait before its previous one returned, as in a `Promise.all`.
      if (this.wait) {
        this.refuse(
          `The ${kind} ${show(name)} began during the wait ${show(this.wait.name)}, but there is one wait at a ` +
            'time. Await each in turn, or give one `waitFor` several `notices` and a `timeout`.',
        );
      }
      const wait: StepExecution['wait'] = { name };
      this.wait = wait;
      const requestSuspend = (pending: PendingWait) =>
        new Promise<void>((resume) => {
          const suspend = async () => {
            const at = await pending.suspend();
            if (at === undefined) resume();
            return at;
          };
          wait.pending = { suspend };
          this.onChange();
        });
      try {
        return await begin(name, requestSuspend);
      } finally {
        this.wait = undefined;
        this.onChange();
      }
    });
    return TrackedPromise.of(waited);
  }

  /**
   * Awaits a write whose failure fails the whole call. The error is thrown only with `rethrow`.
   * Otherwise this throws `CallEnding`, so the handler's step or wait never settles.
   */
  async awaitWrite<T>(write: Promise<T>, rethrow = false): Promise<T> {
    try {
      return await write;
    } catch (error) {
      if (error === LEASE_LOST) this.delivery.abort(LEASE_LOST);
      this.setFatal(error);
      if (rethrow) throw error;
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

  /** Returns the result of `read`. If that throws, passes its message to `refuse`. */
  validate<T>(subject: string, read: () => T): T {
    try {
      return read();
    } catch (error) {
      this.refuse(`${subject}: ${error instanceof Error ? error.message : show(error)}`);
    }
  }

  get hasStepsInFlight(): boolean {
    return this.stepsInFlight > 0;
  }

  get hasEnded(): boolean {
    return this.isOver;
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
    const { delivery } = this;
    const isTooLate = this.handlerEnd && (this.isOver || this.stepsInFlight === 0) && !this.wait;
    if (isTooLate) {
      const text =
        `The ${kind} ${show(given)} of topic ${show(delivery.record.topic)} was called after its handler ` +
        'had ended, so it does not run. Await every step and wait before the handler returns.';
      this.warn(text);
      throw new PitstopError('PITSTOP_INVALID', text);
    }
    // Start nothing more once the delivery is aborted. Failing the call with `NOT_HANDLED` gives
    // the message back without using an attempt.
    if (delivery.aborted) this.setFatal(NOT_HANDLED);
    if (this.isOver || this.fatal) return never();
    const name = this.validate(`A ${kind}`, () => parseId(given, 'a name'));
    if (this.usedNames.has(name)) {
      this.refuse(
        `The name ${show(name)} is used twice in one call. Give each step and wait its own: in a loop, add the index.`,
      );
    }
    this.usedNames.add(name);
    return begin(name).then(
      (result) => (this.isOver ? never() : result),
      (error: unknown) => {
        if (this.isOver || error instanceof CallEnding) return never();
        throw error;
      },
    );
  }

  private async countInFlight<T>(work: Promise<T>): Promise<T> {
    this.stepsInFlight++;
    try {
      return await work;
    } finally {
      this.stepsInFlight--;
      this.onChange();
    }
  }

  /** Waits until the call is idle, and finishes its writes. It settles as `run` does. */
  private async waitForEnd(): Promise<number | undefined> {
    while (!this.isOver) {
      if (!this.isIdle) {
        await new Promise<void>((resolve) => {
          this.onChange = resolve;
        });
      }
      // Wait one tick, as the handler may be about to continue after a step that just finished.
      if (this.isIdle) await setImmediate();
      if (!this.isIdle || this.isOver) continue;
      const failure =
        this.fatal ?? (this.handlerEnd?.threw ? this.handlerEnd : this.unhandledFailure);
      const pending = !failure && this.wait?.pending;
      const lastWrite = pending ? pending.suspend() : this.journal.flushed().then(() => undefined);
      this.suspending = pending ? lastWrite.then(() => setImmediate(), never) : undefined;
      const wakesAt = await this.awaitWrite(lastWrite, true);
      this.suspending = undefined;
      if (failure) throw failure.error;
      if (wakesAt !== undefined || (!pending && this.isIdle)) return wakesAt;
      // The wait was over after all, so the handler continues in this call.
      if (pending && this.wait) this.wait.pending = undefined;
    }
    return undefined;
  }

  /**
   * Whether the handler has nothing more to do in this call. Pitstop may still have to write the
   * journal or suspend the message.
   */
  get isIdle(): boolean {
    if (this.isOver) return true;
    if (this.stepsInFlight > 0) return false;
    if (this.fatal) return true;
    return Boolean(this.wait ? this.wait.pending : this.handlerEnd);
  }

  /**
   * The first failure that the handler cannot have handled: that of a step that nothing awaited, or
   * that failed after the handler had ended.
   */
  private get unhandledFailure() {
    return this.failures.find(({ step, isLate }) => isLate || !step.isAwaited);
  }

  private setFatal(error: unknown): void {
    this.fatal ??= { error };
    this.onChange();
  }

  private close(): void {
    this.isOver = true;
    this.onChange();
  }
}

/**
 * Thrown inside a step or a wait when the call is ending. `enter` turns it into a promise that
 * never settles, so the handler does not see it.
 */
class CallEnding extends Error {}
