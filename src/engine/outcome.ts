import { endOfSnooze, isSnooze, isUnrecoverable, NOT_HANDLED } from '../core/handler-errors.js';
import { backoff, narrowRetry, type RetryPolicy } from '../core/retry.js';
import { NEVER } from '../core/schedule/schedule.js';
import type { HistoryOutcome } from '../storage/history.js';
import type { MessageRecord, Progress } from '../storage/record.js';

/** How a delivery ended. With `isWritten`, a feature has already written this to the record. */
export type Outcome =
  | { kind: 'ack'; result?: unknown; isWritten?: boolean }
  | { kind: 'retry'; error: unknown; at: number }
  | { kind: 'snooze'; at: number; holds?: 'topic'; isWritten?: boolean }
  | { kind: 'dead'; error: unknown }
  // The message is deleted because it was cancelled, and has nothing left to undo.
  | { kind: 'cancelled' }
  // The remaining kinds use no attempt: the handler was never called, or was told to stop. The
  // exception is `expired` with `failed`, whose handler did run and fail.
  | { kind: 'giveBack' }
  | { kind: 'skip' }
  | { kind: 'putOff'; at: number; isWritten?: boolean }
  // The message is dropped. For a schedule, so is each occurrence up to `staleUpTo`. `failed` is
  // set if the handler has just failed, and the message expires instead of being retried.
  | { kind: 'expired'; staleUpTo: number; failed?: { error: unknown } }
  | { kind: 'exhausted'; error: Error }
  | { kind: 'unreadable'; error: Error }
  // Writes `progress` as it is given, usually to an internal record. `null` deletes the record.
  | { kind: 'set'; progress: Progress | null };

export const ACK: Outcome = { kind: 'ack' };
export const GIVE_BACK: Outcome = { kind: 'giveBack' };

export function isWritten(outcome: Outcome): boolean {
  return 'isWritten' in outcome && outcome.isWritten === true;
}

/**
 * Returns the error of a failed delivery, or `undefined` if it did not fail. The error is wrapped
 * in an object, because a handler can throw `undefined`.
 */
export function failureOf(outcome: Outcome): { error: unknown } | undefined {
  if (outcome.kind === 'expired') return outcome.failed;
  return 'error' in outcome ? outcome : undefined;
}

/** Returns the outcome of a delivery whose handler threw `error`. */
export function outcomeOfThrow(
  error: unknown,
  record: MessageRecord,
  routeRetry: RetryPolicy,
  now: number,
): Outcome {
  if (error === NOT_HANDLED) return GIVE_BACK;
  if (isSnooze(error)) {
    try {
      return { kind: 'snooze', at: endOfSnooze(error, now), holds: error.holds };
    } catch (tooFar) {
      return outcomeOfThrow(tooFar, record, routeRetry, now);
    }
  }
  const retry = narrowRetry(routeRetry, record.retry);
  if (isUnrecoverable(error) || record.attempts >= retry.attempts) return { kind: 'dead', error };
  return { kind: 'retry', error, at: Math.min(NEVER - 1, now + backoff(retry, record.attempts)) };
}

/**
 * The name under which history and `PitstopTester` show each kind of outcome, which is the name of
 * the last event that it emits. The kinds that are missing here are not shown.
 */
export const OUTCOME_NAMES: Partial<Record<Outcome['kind'], HistoryOutcome>> = {
  ack: 'acked',
  retry: 'nacked',
  snooze: 'snoozed',
  dead: 'dead',
  exhausted: 'dead',
  unreadable: 'dead',
  expired: 'expired',
  cancelled: 'cancelled',
};
