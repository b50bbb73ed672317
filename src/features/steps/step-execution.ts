import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import { NOT_TAKEN, UnrecoverableError } from '../../core/handler-errors.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import { LeasedJournal } from './leased-journal.js';
import { LOST, type JournalWriter } from './journal-writer.js';
import { never, TrackedPromise } from './tracked-promise.js';

/** The course whose step is running here, and that step's name. */
const inStep = new AsyncLocalStorage<{ execution: StepExecution; name: string }>();

/** A wait that is not over. */
export interface Pending {
  /** Ends the lease, and gives the time to wake. It gives none if the wait is over after all. */
  suspend(): Promise<number | undefined>;
}

/**
 * One call of a handler with steps. It ends when the handler has returned or begun to wait, and no
 * step is in flight. What the handler then awaits never settles, so none of its code runs after that.
 */
export class StepExecution {
  readonly holder: LeasedJournal;
  private readonly names = new Set<string>();
  private inFlight = 0;
  private wait?: { name: string; pending?: Pending };
  private handler?: { threw: false } | { threw: true; error: unknown };
  /** What ends the call whatever the handler catches. */
  private fatal?: { error: unknown };
  private readonly failures: { step: TrackedPromise<unknown>; error: unknown; isLate: boolean }[] =
    [];
  private isOver = false;
  /** While the wait is being written, no step may start. */
  private suspending?: Promise<unknown>;
  private changed = () => {};

  constructor(
    private readonly delivery: Delivery,
    over: Promise<void>,
    journalWriter: JournalWriter,
    clock: Clock,
    private readonly warn: Warn,
  ) {
    this.holder = new LeasedJournal(
      delivery,
      journalWriter,
      clock,
      () => !this.isOver && !delivery.isLost,
    );
    void over.then(() => this.close());
  }

  /** Calls the handler, and rejects if the call fails. Gives the time to wake, if a wait has begun. */
  async follow(call: () => Promise<unknown>): Promise<number | undefined> {
    try {
      await this.storing(
        this.holder.guarded(() => (this.delivery.record.summary ? undefined : {})),
        true,
      );
      // It may have been woken from inside the step of another message.
      void inStep.exit(call).then(
        () => this.change(() => (this.handler = { threw: false })),
        (error: unknown) => this.change(() => (this.handler = { threw: true, error })),
      );
      return await this.untilEnd();
    } finally {
      this.close();
    }
  }

  /** Runs one step's function, where a wait can tell that it is inside it. */
  within<T>(name: string, work: () => T): T {
    return inStep.run({ execution: this, name }, work);
  }

  /** `take` does the work of the step of this name. */
  step<T>(given: unknown, take: (name: string) => Promise<T>): Promise<T> {
    if (this.suspending) return this.suspending.then(() => this.step(given, take));
    const step: TrackedPromise<T> = TrackedPromise.of(
      this.enter('step', given, (name) =>
        this.counted(take(name)).catch((error: unknown) => {
          this.failures.push({ step, error, isLate: this.handler !== undefined });
          throw error;
        }),
      ),
    );
    return step;
  }

  /** `begin` gives the wait's result, or calls `pend` and gives what that does. */
  waiting<T>(
    kind: string,
    given: unknown,
    begin: (name: string, pend: (pending: Pending) => Promise<void>) => Promise<T>,
  ): Promise<T> {
    const waited = this.enter(kind, given, async (name) => {
      const step = inStep.getStore();
      if (step?.execution === this) {
        this.refuse(
          `The ${kind} ${show(name)} is inside the step ${show(step.name)}. Move it out: a step must run to its end.`,
        );
      }
      if (this.wait) {
        this.refuse(
          `The ${kind} ${show(name)} began during the wait ${show(this.wait.name)}, but there is one wait at a ` +
            'time. Await each in turn, or give one `waitFor` several `notices` and a `timeout`.',
        );
      }
      const wait: StepExecution['wait'] = (this.wait = { name });
      const pend = (pending: Pending) =>
        new Promise<void>((resume) => {
          const suspend = async () => {
            const at = await pending.suspend();
            if (at === undefined) resume();
            return at;
          };
          this.change(() => (wait.pending = { suspend }));
        });
      try {
        return await begin(name, pend);
      } finally {
        this.change(() => (this.wait = undefined));
      }
    });
    return TrackedPromise.of(waited);
  }

  /** Awaits a write. If that fails the call is over, and unless `rejects`, this never settles. */
  async storing<T>(write: Promise<T>, rejects = false): Promise<T> {
    try {
      return await write;
    } catch (error) {
      if (error === LOST) this.delivery.abort(LOST);
      this.change(() => (this.fatal ??= { error }));
      if (rejects) throw error;
      throw new Halt();
    }
  }

  /** For a mistake that no retry can mend. The message is dead even if the handler catches the error. */
  refuse(problem: string): never {
    const error = new UnrecoverableError(problem);
    this.change(() => (this.fatal ??= { error }));
    throw error;
  }

  /** Makes what `read` throws a mistake of that kind. */
  checking<T>(subject: string, read: () => T): T {
    try {
      return read();
    } catch (error) {
      this.refuse(`${subject}: ${error instanceof Error ? error.message : show(error)}`);
    }
  }

  get hasStepsInFlight(): boolean {
    return this.inFlight > 0;
  }

  get hasEnded(): boolean {
    return this.isOver;
  }

  private async enter<T>(
    kind: string,
    given: unknown,
    begin: (name: string) => Promise<T>,
  ): Promise<T> {
    const { delivery } = this;
    if (this.handler && (this.isOver || this.inFlight === 0) && !this.wait) {
      const text =
        `The ${kind} ${show(given)} of topic ${show(delivery.record.topic)} was called after its handler ` +
        'had ended, so it does not run. Await every step and wait before the handler returns.';
      this.warn(text);
      throw new PitstopError('PITSTOP_INVALID', text);
    }
    if (delivery.aborted) this.change(() => (this.fatal ??= { error: NOT_TAKEN }));
    if (this.isOver || this.fatal) return never();
    const name = this.checking(`A ${kind}`, () => parseId(given, 'a name'));
    if (this.names.has(name)) {
      this.refuse(
        `The name ${show(name)} is used twice in one call. Give each step and wait its own: in a loop, add the index.`,
      );
    }
    this.names.add(name);
    return begin(name).then(
      (result) => (this.isOver ? never() : result),
      (error: unknown) => {
        if (this.isOver || error instanceof Halt) return never();
        throw error;
      },
    );
  }

  private async counted<T>(work: Promise<T>): Promise<T> {
    this.inFlight++;
    try {
      return await work;
    } finally {
      this.change(() => this.inFlight--);
    }
  }

  private async untilEnd(): Promise<number | undefined> {
    while (!this.isOver) {
      if (!this.isAtRest) await new Promise<void>((resolve) => (this.changed = resolve));
      // The handler may be about to go on from the step that has just finished.
      if (this.isAtRest) await setImmediate();
      if (!this.isAtRest || this.isOver) continue;
      const failure = this.fatal ?? (this.handler?.threw ? this.handler : this.unseenFailure);
      const pending = !failure && this.wait?.pending;
      const last = pending ? pending.suspend() : this.holder.flushed().then(() => undefined);
      this.suspending = pending ? last.then(() => setImmediate(), never) : undefined;
      const at = await this.storing(last, true);
      this.suspending = undefined;
      if (failure) throw failure.error;
      if (at !== undefined || (!pending && this.isAtRest)) return at;
      if (pending && this.wait) this.wait.pending = undefined;
    }
    return undefined;
  }

  /** Whether the handler has nothing more to do in this call. */
  get isAtRest(): boolean {
    const { wait, handler, fatal } = this;
    if (this.isOver || this.inFlight > 0) return this.isOver;
    return Boolean(fatal ?? (wait ? wait.pending : handler));
  }

  /** Of a step that nothing awaited, or that failed after the handler had returned. */
  private get unseenFailure() {
    return this.failures.find(({ step, isLate }) => isLate || !step.isAwaited);
  }

  private change(make: () => unknown): void {
    make();
    this.changed();
  }

  private close(): void {
    this.change(() => (this.isOver = true));
  }
}

/** Takes a step or a wait out of the handler's sight, as its call is ending. */
class Halt extends Error {}
