import { isSnooze, isUnrecoverable } from '../../../core/handler-errors.js';
import { decodePayload, encodePayload } from '../../../core/message/bson.js';
import { fromValue, toValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import type { StepDetails } from '../../../handlers/step-context.js';
import type { FailureEntry, StepEntry } from '../../../storage/journal.js';
import { afterTry, NO_TRIES, type StepState } from '../../../storage/step-states.js';
import { MAX_STEPS } from '../size-limits.js';
import { parseStepOptions, type StepSettings } from '../step-options.js';
import { TryRunner, type FailedTry } from '../try-runner.js';
import { CallEnding, type StepExecution } from './step-execution.js';
import type { RetryDelay } from './suspender.js';

/** A step that the handler has called. */
interface Step {
  name: string;
  /** How errors refer to the step. */
  subject: string;
  work: (details: StepDetails) => unknown;
  settings: StepSettings;
  /** What the journal said of the step at the start of the call. */
  state: StepState | undefined;
  /** How many failures the handler had seen when it called the step. */
  seenBefore: number;
}

/** Implements `step` for one call: it returns or throws what is recorded, or runs the step. */
export class StepRunner {
  private stepCount: number;

  constructor(private readonly execution: StepExecution) {
    this.stepCount = execution.states.size;
  }

  async run(name: string, work: Step['work'], options: unknown): Promise<unknown> {
    const { execution } = this;
    const subject = `The step ${show(name)}`;
    const settings = execution.validate(subject, () => parseStepOptions(options));
    if (settings.retry ?? settings.undo) {
      execution.refuseIf(execution.rules.checkReachable(subject));
    }
    const state = execution.states.get(name);
    const step = { name, subject, work, settings, state, seenBefore: execution.failures.seenCount };
    if (state?.result) return this.returnRecorded(step, state.result);
    if (state?.tries.failure) return this.throwRecorded(step, state.tries.failure);

    if (typeof work !== 'function') {
      execution.refuse(`${subject} needs a function, as in step(name, () => work()).`);
    }
    if (!state) this.stepCount++;
    if (this.stepCount > MAX_STEPS) {
      execution.refuse(
        `${subject} is past the 1,000 steps that one message may have. Give the rest to \`children\`.`,
      );
    }
    if (execution.services.isInTransaction()) this.warnOfTransaction();
    return await this.runTries(step);
  }

  private warnOfTransaction(): void {
    const { services, delivery } = this.execution;
    services.warn(
      `A step of topic ${show(delivery.record.topic)} began inside a transaction. If that rolls ` +
        "back, the step's writes are lost, but the step stays recorded and does not run again. " +
        'Take the transaction off the handler, and open one inside each step that needs it.',
    );
  }

  private async returnRecorded({ name, settings, state }: Step, result: StepEntry) {
    const { execution } = this;
    const released = execution.results.recorded(name);
    // A deploy has added the undo. The journal must know of it, or a death would not run it. This
    // is not awaited, because the results must be released in their recorded order.
    if (settings.undo && !state!.hasUndo) execution.journal.beginStep(name).catch(() => undefined);
    await released;
    return fromValue(result);
  }

  private async throwRecorded({ name, seenBefore }: Step, entry: FailureEntry): Promise<never> {
    const { results, errors, failures } = this.execution;
    const error = errors.restore(entry);
    await results.recorded(name);
    failures.markSeen({ entry, error, seenBefore });
    throw error;
  }

  private async runTries(step: Step): Promise<unknown> {
    const { execution } = this;
    const { delivery, journal, rules, services } = execution;
    const { name, settings } = step;
    const runner = new TryRunner(delivery, services, { name, isUndo: false }, settings);
    const work = (details: StepDetails) => rules.runInsideStep(name, () => step.work(details));
    let tries = step.state?.tries ?? NO_TRIES;
    let holds: RetryDelay['holds'];
    let isEffectUnknown = step.state?.isEffectUnknown === true;
    for (;;) {
      if (tries.retryAt !== undefined) await this.delay(step, { until: tries.retryAt, holds });
      const preparing = this.prepareTry(step);
      if (preparing) await preparing;
      const attempt = settings.retry ? tries.used + 1 : delivery.record.attempts;
      const tried = await runner.tryOnce(work, attempt);
      if ('result' in tried) return await this.recordResult(step, tried.result);

      // A step that a shutdown or a lost lease has aborted has not failed. It runs again later.
      // Nor does a try that a cancel has aborted show what became of one that crashed or timed out.
      const isInterrupted =
        delivery.aborted && (isEffectUnknown || !delivery.record.summary?.isCancelled);
      if (isInterrupted && !execution.mayGoOn()) throw tried.error;
      const retry = settings.retry && runner.planRetry(tried, tries);
      if (settings.retry) runner.announce(tried, retry);
      if (!retry) return this.fail(step, tried, tries !== NO_TRIES);
      execution.requireRoom(`A try of the step ${show(name)}`, retry);
      await execution.awaitWrite(journal.add(retry));
      tries = afterTry(tries, retry);
      isEffectUnknown = retry.timedOut === true;
      holds = isSnooze(tried.error) ? tried.error.holds : undefined;
    }
  }

  private async delay({ name }: Step, delay: RetryDelay): Promise<void> {
    const { execution } = this;
    if (delay.until <= execution.services.clock.now()) return;
    execution.refuseIf(execution.rules.checkNoTransaction(`The retry delay of ${show(name)}`));
    await execution.suspender.untilRetry(delay);
  }

  /** Makes the writes that must precede a try. Returns `undefined` if there are none, as is usual. */
  private prepareTry({ name, settings }: Step): Promise<void> | undefined {
    const { execution } = this;
    const { journal, failures } = execution;
    if (!execution.mayGoOn()) throw new CallEnding();
    const recording = failures.beforeGoingOn();
    if (settings.undo) {
      // Once the journal says that the step has begun, it must run, or its effect would be unknown.
      return execution.awaitWrite(journal.beginStep(name)).then((hasBegun) => {
        if (!hasBegun) throw new CallEnding();
      });
    }
    // If the lease has expired, another process may have claimed the message and run this step.
    const writing = journal.confirmLease() ?? recording;
    if (!writing) return undefined;
    return execution.awaitWrite(writing).then(() => {
      if (!execution.mayGoOn()) throw new CallEnding();
    });
  }

  private async recordResult({ name, subject }: Step, result: unknown): Promise<unknown> {
    const { execution } = this;
    const { clock, maxSize } = execution.services;
    const value = execution.validate(subject, () => toValue(result, maxSize, 'result'));
    const entry: StepEntry = { kind: 'step', name, at: clock.now(), ...value };
    execution.requireRoom(`The result of the step ${show(name)}`, entry);
    execution.failures.noteResult(name);
    await execution.awaitWrite(execution.results.next(execution.journal.add(entry)));
    // Return the result as a later call will read it from the journal, so all calls see the same.
    return typeof value.value === 'object'
      ? fromValue(decodePayload(encodePayload(value))!)
      : fromValue(value);
  }

  private async fail(step: Step, tried: FailedTry, hasEarlierTries: boolean): Promise<never> {
    const { execution } = this;
    const { failures, results, services } = execution;
    const { name, settings, seenBefore } = step;
    const { error, ...details } = tried;
    const isFinal = settings.retry !== undefined || isUnrecoverable(error);
    const at = services.clock.now();
    const entry: FailureEntry = {
      kind: 'failure',
      name,
      at,
      ...details,
      ...(isFinal && { isFinal }),
    };
    const failure = { entry, error, seenBefore };
    failures.add(failure);
    // If the journal says that the step has begun or is being retried, it must also say how that
    // ended, whatever the handler does next.
    const written = settings.undo || hasEarlierTries ? failures.recordAll() : undefined;
    await execution.awaitWrite(results.next(written));
    failures.markSeen(failure);
    throw error;
  }
}
