import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { setImmediate } from 'node:timers/promises';
import { toFailure } from '../../../core/failure.js';
import { UnrecoverableError } from '../../../core/handler-errors.js';
import { parseId } from '../../../core/message/id.js';
import { fromValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import { CALL_WRAPPER } from '../../../handlers/call-wrapper.js';
import { entriesOf, type WakeEntry } from '../../../storage/journal.js';
import type { MessageRecord } from '../../../storage/record.js';
import { stepStatesOf, type StepState } from '../../../storage/step-states.js';
import { insideTransaction } from '../call/call-rules.js';
import type { StepMethods } from '../call/step-methods.js';
import { never, TrackedPromise } from '../call/tracked-promise.js';
import { noticeOf } from '../call/waits.js';
import { outcomesOf } from '../children/child-writer.js';
import { MethodCall } from '../method-call.js';
import type { ErrorRecorder } from '../recorded-error.js';
import { ResultQueue } from '../result-queue.js';
import { parseStepOptions, type StepSettings } from '../step-options.js';
import type { StepServices } from '../step-services.js';

/** Identifies the step whose undo is running in the current async context, if any. */
const currentUndo = new AsyncLocalStorage<{ collector: UndoCollector; name: string }>();

/**
 * An undo is a function that the handler passes to `step`, so only a call of the handler can supply
 * it. This class makes that call. Each step and wait returns or throws what is recorded, and one
 * that never ended does not run and never settles.
 *
 * The call stays open for the interceptors until `end`, so that the undos can use what those have
 * set up, such as a borrowed connection.
 */
export class UndoCollector {
  /** The options of each finished step that the call has reached, by name. */
  readonly reached = new Map<string, StepSettings>();
  private readonly states: ReadonlyMap<string, StepState>;
  private readonly results: ResultQueue;
  private readonly method = new MethodCall(() => this.onChange(), true);
  /** The first step or wait at which the call has stopped, because it never ended. */
  private blockedAt?: string;
  private callEnd?: { error?: unknown };
  private isCollecting = true;
  private onChange = () => {};

  /** `wanted` has the names of the steps whose undos are needed. */
  constructor(
    private readonly record: MessageRecord,
    private readonly wanted: ReadonlySet<string>,
    private readonly errors: ErrorRecorder,
    private readonly services: StepServices,
  ) {
    this.states = stepStatesOf(record);
    // Forgotten failures are thrown too, as a finished step may be in the branch that caught one.
    const unfinished = [...this.states.values()].filter(({ result }) => !result);
    const failures = unfinished.flatMap(({ lastFailure }) => lastFailure ?? []);
    this.results = new ResultQueue(record.journal ?? [], failures);
  }

  /** Whether it is Pitstop's turn to act in this call, and not that of the app's code. */
  get isBusy(): boolean {
    return this.isCollecting && (!this.results.isEmpty || this.isDone);
  }

  /** The error that the call has thrown before it reached all the wanted steps, if any. */
  get failure(): { error: unknown } | undefined {
    const end = this.method.end ?? this.callEnd;
    return !this.hasAll && end && 'error' in end ? { error: end.error } : undefined;
  }

  /** Calls the handler through `call`, and resolves when it can reach no further wanted step. */
  async collect(call: (methods: StepMethods) => Promise<unknown>): Promise<void> {
    const finish = (end: { error?: unknown }) => {
      this.callEnd = end;
      this.onChange();
    };
    call(this.methods()).then(
      () => finish({}),
      (error: unknown) => finish({ error }),
    );
    do {
      if (!this.isDone) {
        await new Promise<void>((resolve) => {
          this.onChange = resolve;
        });
      }
      // Wait one tick, as the handler may be about to continue after a result.
      await setImmediate();
    } while (!this.isDone);
    this.isCollecting = false;
  }

  /** Returns why the call has supplied no undo for this step. */
  whyMissing(name: string): string {
    if (this.reached.has(name)) return 'The step has no `undo` any more.';
    const problem = 'The handler did not reach the step when it was called to collect the undos.';
    if (this.failure) return `${problem} It threw: ${toFailure(this.failure.error, 0).message}`;
    if (this.blockedAt === undefined) return problem;
    return `${problem} It stopped at ${this.blockedAt}, which never ended and may be new in the code.`;
  }

  end(): void {
    this.isCollecting = false;
    this.method.cutShort();
  }

  /**
   * The call is not followed beyond the last wanted step, because the code after that step may be
   * the very code that has hung or crashed the process.
   */
  private get hasAll(): boolean {
    return this.reached.size >= this.wanted.size;
  }

  private get isDone(): boolean {
    const hasStopped =
      this.blockedAt !== undefined || (this.method.end ?? this.callEnd) !== undefined;
    return this.hasAll || (hasStopped && this.results.isEmpty);
  }

  private methods(): StepMethods {
    const { record } = this;
    const wait = (kind: string, given: unknown, resultOf: (wake: WakeEntry) => unknown) =>
      this.enter(kind, given, (name) => {
        const [wake] = entriesOf(record, 'wake', name);
        return wake && (() => resultOf(wake));
      });
    return {
      [CALL_WRAPPER]: this.method,
      step: (given, _, options) => this.enter('step', given, (name) => this.step(name, options)),
      sleep: (given) => wait('sleep', given, () => undefined),
      waitFor: (given) => wait('waitFor', given, (wake) => noticeOf(record, wake)),
      children: (given) => wait('children', given, ({ name }) => outcomesOf(record, name)),
      progress: () => Promise.resolve(),
    };
  }

  /** Notes the step's undo. Returns a function that repeats how the step ended, if it has. */
  private step(name: string, options: unknown): (() => unknown) | undefined {
    const { result, lastFailure } = this.states.get(name) ?? {};
    if (result) {
      if (this.wanted.has(name)) this.reached.set(name, this.bind(name, parseStepOptions(options)));
      return () => fromValue(result);
    }
    if (!lastFailure) return undefined;
    return () => {
      throw this.errors.restore(lastFailure);
    };
  }

  /**
   * Makes the undo run in the async context in which its step was called, so that it sees what
   * interceptors have put there. The exception is a transaction, which has ended by then.
   */
  private bind(name: string, settings: StepSettings): StepSettings {
    const { undo } = settings;
    if (!undo) return settings;
    const run: typeof undo = (...args) => currentUndo.run({ collector: this, name }, undo, ...args);
    return { ...settings, undo: this.services.isInTransaction() ? run : AsyncResource.bind(run) };
  }

  /** `find` returns a function that repeats how the step or the wait ended, if it has ended. */
  private enter(
    kind: string,
    given: unknown,
    find: (name: string) => (() => unknown) | undefined,
  ): Promise<never> {
    const replay = async () => {
      const subject = `The ${kind} ${show(given)}`;
      this.refuseInsideUndo(subject);
      const name = parseId(given, 'a name');
      const repeat = this.isCollecting ? find(name) : undefined;
      if (repeat && !this.hasAll) await this.results.recorded(name);
      this.onChange();
      if (repeat && !this.hasAll) return repeat();
      this.blockedAt ??= `the ${kind} ${show(name)}`;
      // A transaction around the handler would stay open for ever if this never settled.
      if (this.services.isInTransaction()) throw new UnrecoverableError(insideTransaction(subject));
      return never();
    };
    return TrackedPromise.of(replay() as Promise<never>);
  }

  private refuseInsideUndo(subject: string): void {
    const undo = currentUndo.getStore();
    if (undo?.collector !== this) return;
    throw new UnrecoverableError(
      `${subject} is inside the undo of the step ${show(undo.name)}, but an undo has no steps and ` +
        'no waits. Do the work in the undo itself, and throw a `SnoozeError` to have it run later.',
    );
  }
}
