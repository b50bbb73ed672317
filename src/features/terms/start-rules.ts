import { isDeclared } from '../../core/message/declared-id.js';
import { expiryOf, firstStartOf, PAUSED_UNTIL, startFrom } from '../../core/terms/start.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { StartGuard, OutcomeRule } from '../../engine/pipeline.js';
import type { Route } from '../../engine/route.js';
import { entriesOf, hasAdvanced, isEnding } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { stepStatesOf } from '../../storage/step-states.js';

/**
 * A paused declared schedule is put off for only this long at a time, and not to `PAUSED_UNTIL`. A
 * process that does not know of the pause, such as one of 0.1.0, can then still claim it.
 */
const DECLARED_WAIT = 60_000;

/**
 * Enforces the terms of a message: its pause, expiry, jitter and window. A store already sets
 * `visibleAt` according to them, so that a waiting message costs no claim. But after an outage or
 * an expired lease a message can be claimed at any time, so this guard makes the final decision.
 */
export const TERMS_GUARD: StartGuard = {
  delayOf: ({ record }) => (record.terms ? firstStartOf(record) - record.dueAt : 0),

  check(delivery, now) {
    const { record, pipeline } = delivery;
    if (!record.terms && pipeline.route.expiresAfter === undefined) return undefined;
    if (record.terms?.paused) {
      return { kind: 'putOff', at: isDeclared(record) ? now + DECLARED_WAIT : PAUSED_UNTIL };
    }

    const expiry = lastStartOf(record, pipeline.route);
    if (now > expiry) return { kind: 'expired', staleUpTo: now - (expiry - record.dueAt) - 1 };
    if (isForced(record) || record.summary?.isCancelled) return undefined;
    // Only an untried message waits for the time of its first start. One that has been tried may
    // have been moved to before its due time on purpose.
    const waitsForFirstStart = isUntried(record) && delivery.delay > 0;
    const start = startFrom(record, waitsForFirstStart ? Math.max(now, firstStartOf(record)) : now);
    return start > now ? { kind: 'putOff', at: Math.min(start, expiry + 1) } : undefined;
  },
};

/**
 * Gives back a message that was replaced before it started. The exception is a successor with
 * `maxWait`: it counts its cap from its own store, so the claimed version must still run, or the
 * cap would be exceeded.
 */
export const REPLACED_GUARD: StartGuard = {
  check({ successor }) {
    return successor && successor.terms?.maxWait === undefined ? GIVE_BACK : undefined;
  },
};

/**
 * Moves a retry into the message's window, or expires the message if that retry would be too late.
 * A cancelled message has no window.
 */
export const RETRY_WITHIN_TERMS: OutcomeRule = {
  outcome(delivery, outcome) {
    if (outcome.kind !== 'retry') return outcome;
    const { record } = delivery;
    const at = record.summary?.isCancelled ? outcome.at : startFrom(record, outcome.at);
    if (at <= lastStartOf(record, delivery.pipeline.route)) return { ...outcome, at };
    return { kind: 'expired', staleUpTo: record.dueAt, failed: { error: outcome.error } };
  },
};

/**
 * Returns the latest time at which a message may start. A message whose steps have begun never
 * expires, because its work is half done, or may be.
 */
export function lastStartOf(record: MessageRecord, route?: Route): number {
  if (record.journal && isHalfDone(record)) return Infinity;
  return expiryOf(record, route?.expiresAfter);
}

function isHalfDone(record: MessageRecord): boolean {
  if (hasAdvanced(record) || isEnding(record.summary)) return true;
  return [...stepStatesOf(record).values()].some(({ isEffectUnknown }) => isEffectUnknown);
}

/** Returns whether `runNow` has exempted this very attempt from `jitter` and `window`. */
export function isForced(record: MessageRecord): boolean {
  const { dueAt, attempt, waits = 0 } = record.terms?.forced ?? {};
  return (
    dueAt === record.dueAt &&
    attempt === record.attempts &&
    waits === entriesOf(record, 'wait').length
  );
}

function isUntried({ attempts, lastError }: MessageRecord): boolean {
  return attempts === 1 && !lastError;
}
