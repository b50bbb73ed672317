import { PitstopError } from '../../core/errors.js';
import { isSnooze, NOT_HANDLED } from '../../core/handler-errors.js';
import { isWritten, type Outcome } from '../../engine/outcome.js';
import type { Middleware } from '../../engine/pipeline.js';
import { headersOf } from '../../storage/trace.js';
import type { ContextOptions } from './context-options.js';

type Restore = NonNullable<ContextOptions['restore']>;

const ignore = () => undefined;

/**
 * Returns middleware that runs each delivery inside the app's `context.restore`. The outcome comes
 * from the handler's own promise, so a `restore` that drops that promise, or swallows its error,
 * cannot ack a message that has failed or is still running.
 */
export function restoreContext(restore: Restore): Middleware {
  return async ({ job }, next) => {
    const delivery = job[0]!;
    let handling: Promise<Outcome[]> | undefined;
    let hasRestoreEnded = false;
    const callHandler = () => {
      // The message has been nacked by now, and may be running elsewhere.
      if (hasRestoreEnded && !handling) return Promise.resolve();
      delivery.keepAsyncContext();
      handling ??= next();
      const ended = handling.then(ignore, rethrowFailure);
      ended.catch(ignore);
      return ended;
    };

    try {
      await restore(headersOf(delivery.record) ?? {}, callHandler);
    } catch (error) {
      const outcomes = await handling?.catch(ignore);
      if (!outcomes?.some(isFinal)) throw error;
    } finally {
      hasRestoreEnded = true;
    }
    if (handling) return await handling;
    throw new PitstopError(
      'PITSTOP_SETUP',
      '`context.restore` ended without calling `next`, so the handler has not run. Call `next`, ' +
        'and return its promise.',
    );
  };
}

/**
 * Whether a nack must not take the place of this outcome. A commit, or the start of a wait, is
 * already in the database. A handler that has ended its own transaction must not run again.
 */
function isFinal(outcome: Outcome): boolean {
  return isWritten(outcome) || outcome.kind === 'dead';
}

/** A snooze and a give-back are no failures, so a `restore` must not see them as errors. */
function rethrowFailure(error: unknown): void {
  if (error !== NOT_HANDLED && !isSnooze(error)) throw error;
}
