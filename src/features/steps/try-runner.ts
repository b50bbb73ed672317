import type { Clock, Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import type { PitstopEvents } from '../../core/events.js';
import { toFailure } from '../../core/failure.js';
import { endOfSnooze, isSnooze, isUnrecoverable } from '../../core/handler-errors.js';
import { show } from '../../core/message/show.js';
import { backoff, narrowRetry } from '../../core/retry.js';
import type { Delivery } from '../../engine/delivery.js';
import type { StepDetails } from '../../handlers/step-context.js';
import type { TryEntry } from '../../storage/journal.js';
import type { Tries } from '../../storage/step-states.js';
import type { StepSettings } from './step-options.js';
import { TryDetails, type TryTarget } from './try-details.js';

/** A step may have thousands of tries, so each keeps only this many characters of its error. */
const ERROR_LENGTH = 200;

export interface FailedTry {
  error: unknown;
  attempt: number;
  timedOut?: true;
}

/** Makes the single tries of one step, or of its undo, and decides whether another follows. */
export class TryRunner {
  constructor(
    private readonly delivery: Delivery,
    private readonly services: { clock: Clock; events: PitstopEvents },
    private readonly target: TryTarget,
    private readonly settings: StepSettings,
  ) {}

  /** Calls `work`, and stops waiting for it at the step's timeout. It never rejects. */
  async tryOnce(
    work: (details: StepDetails) => unknown,
    attempt: number,
  ): Promise<{ result: unknown } | FailedTry> {
    const { timeout } = this.settings;
    const controller = timeout === undefined ? undefined : new AbortController();
    const details = new TryDetails(this.delivery, this.target, attempt, controller);
    let timer: Timer | undefined;
    try {
      if (!controller) return { result: await work(details) };
      const result = await new Promise((resolve, reject) => {
        timer = this.startTimeout(timeout!, controller, reject);
        Promise.resolve(work(details)).then(resolve, reject);
      });
      return { result };
    } catch (error) {
      return { error, attempt, ...(controller?.signal.aborted && { timedOut: true }) };
    } finally {
      timer?.cancel();
    }
  }

  /** Returns the entry that schedules the next try, or `undefined` if this try was the last. */
  planRetry({ error, attempt, timedOut }: FailedTry, tries: Tries): TryEntry | undefined {
    const { record, pipeline } = this.delivery;
    const at = this.services.clock.now();
    const common = { kind: 'try', name: this.target.name, at, attempt } as const;
    const snoozedUntil = snoozedUntilOf(error, at);
    if (snoozedUntil !== undefined) return { ...common, retryAt: snoozedUntil, isSnooze: true };

    const policy = narrowRetry(
      narrowRetry(pipeline.route.retry, record.retry),
      this.settings.retry,
    );
    if (isUnrecoverable(error) || attempt >= policy.attempts) return undefined;
    const message = toFailure(error, at).message.slice(0, ERROR_LENGTH).toWellFormed();
    return {
      ...common,
      retryAt: at + backoff(policy, attempt),
      ...(message !== tries.error && { error: message }),
      ...(timedOut && { timedOut }),
    };
  }

  /** Emits `stepFailed`. `retry` is the result of `planRetry`. */
  announce({ error, attempt }: FailedTry, retry: TryEntry | undefined): void {
    if (retry?.isSnooze) return;
    const { name: step, isUndo } = this.target;
    const retryAt = retry ? new Date(retry.retryAt) : null;
    this.services.events.emit('stepFailed', () =>
      this.delivery.event({ step, isUndo, stepAttempt: attempt, error, retryAt }),
    );
  }

  private startTimeout(length: number, controller: AbortController, fail: (error: Error) => void) {
    return this.services.clock.after(length, () => {
      const { name, isUndo } = this.target;
      const subject = `${isUndo ? 'The undo of the step' : 'The step'} ${show(name)}`;
      const error = new PitstopError(
        'PITSTOP_TIMEOUT',
        `${subject} ran past its timeout of ${length} ms.`,
      );
      fail(error);
      controller.abort(error);
    });
  }
}

/** A snooze that would end too far in the future counts as an ordinary failure. */
function snoozedUntilOf(error: unknown, now: number): number | undefined {
  try {
    return isSnooze(error) ? endOfSnooze(error, now) : undefined;
  } catch {
    return undefined;
  }
}
