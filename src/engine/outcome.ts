import { isSnooze, isUnrecoverable, NOT_TAKEN } from '../core/handler-errors.js';
import { backoff, narrowRetry, type RetryPolicy } from '../core/retry.js';
import { addDuration } from '../core/schedule/duration.js';
import { NEVER } from '../core/schedule/schedule.js';
import type { HistoryOutcome } from '../storage/history.js';
import type { MessageRecord, Progress } from '../storage/record.js';

/** How a delivery ended. With `isWritten`, a feature has already written this to the record. */
export type Outcome =
  | { kind: 'ack'; result?: unknown; isWritten?: boolean }
  | { kind: 'retry'; error: unknown; at: number }
  | { kind: 'snooze'; at: number; holds?: 'topic'; isWritten?: boolean }
  | { kind: 'dead'; error: unknown }
  // The rest never reached a handler, or were stopped in it, and use no attempt.
  | { kind: 'giveBack' }
  | { kind: 'skip' }
  | { kind: 'putOff'; at: number; isWritten?: boolean }
  // It is dropped, and so is each occurrence of it up to `staleUpTo`. It may have just `failed`.
  | { kind: 'expired'; staleUpTo: number; failed?: { error: unknown } }
  | { kind: 'exhausted'; error: Error }
  | { kind: 'unreadable'; error: Error }
  // For a record that is no message. `null` deletes it.
  | { kind: 'set'; progress: Progress | null };

export const ACK: Outcome = { kind: 'ack' };
export const GIVE_BACK: Outcome = { kind: 'giveBack' };

export function isWritten(outcome: Outcome): boolean {
  return 'isWritten' in outcome && outcome.isWritten === true;
}

/** Gives the error that a delivery failed with, if it failed. The error itself may be `undefined`. */
export function failureOf(outcome: Outcome): { error: unknown } | undefined {
  if (outcome.kind === 'expired') return outcome.failed;
  return 'error' in outcome ? outcome : undefined;
}

export function outcomeOfThrow(
  error: unknown,
  record: MessageRecord,
  routeRetry: RetryPolicy,
  now: number,
): Outcome {
  if (error === NOT_TAKEN) return GIVE_BACK;
  if (isSnooze(error)) {
    try {
      return {
        kind: 'snooze',
        at: addDuration(now, error.duration, 'duration'),
        holds: error.holds,
      };
    } catch (tooFar) {
      return outcomeOfThrow(tooFar, record, routeRetry, now);
    }
  }
  const retry = narrowRetry(routeRetry, record.retry);
  if (isUnrecoverable(error) || record.attempts >= retry.attempts) return { kind: 'dead', error };
  return { kind: 'retry', error, at: Math.min(NEVER - 1, now + backoff(retry, record.attempts)) };
}

/** What users know an outcome as, in history and in the tester: its last event. The others have none. */
export const OUTCOME_NAMES: Partial<Record<Outcome['kind'], HistoryOutcome>> = {
  ack: 'acked',
  retry: 'nacked',
  snooze: 'snoozed',
  dead: 'dead',
  exhausted: 'dead',
  unreadable: 'dead',
  expired: 'expired',
};
