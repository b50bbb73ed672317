import { checkRetry, narrowRetry, type RetryPolicy } from '../../core/retry.js';
import { checkSchedule } from '../../core/schedule/check.js';
import { occurrenceAfter } from '../../core/schedule/occurrences.js';
import { GRACE, isTime } from '../../core/schedule/schedule.js';
import { areValidTerms } from '../../core/terms/terms.js';
import { type MessageRecord, unreadable } from '../../storage/record.js';
import { headersJsonOf, headersOf } from '../../storage/trace.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';

/**
 * Returns an outcome if a claimed message must not reach its handler: it is damaged, a start guard
 * stops it, it is a missed occurrence that is skipped, or it has no attempt left.
 */
export function checkAtClaim(delivery: Delivery, now: number): Outcome | undefined {
  const { record, pipeline } = delivery;
  const damage = damageOf(record);
  if (damage) return { kind: 'unreadable', error: new Error(unreadable(damage)) };
  for (const guard of pipeline.guards) if (guard.delayOf) delivery.delayBy(guard.delayOf(delivery));
  const guardOutcome = checkGuards(delivery, now);
  if (guardOutcome) return guardOutcome;
  if (record.attempts === 1) {
    return isSkipped(record, now - delivery.delay) ? { kind: 'skip' } : undefined;
  }

  const isExhausted = record.attempts > claimLimit(record, pipeline.route.retry);
  return isExhausted ? { kind: 'exhausted', error: exhaustedError(record) } : undefined;
}

export function checkGuards(delivery: Delivery, now: number): Outcome | undefined {
  for (const guard of delivery.pipeline.guards) {
    const outcome = guard.check(delivery, now);
    if (outcome) return outcome;
  }
  return undefined;
}

/**
 * Returns the highest attempt on which a message may still run. It is at least 2, because the
 * process may crash after the first claim and before the handler starts.
 */
export function claimLimit(record: MessageRecord, routeRetry: RetryPolicy): number {
  return Math.max(2, narrowRetry(routeRetry, record.retry).attempts);
}

function isSkipped({ schedule, dueAt, firstTriedAt }: MessageRecord, now: number): boolean {
  if (schedule?.missed !== 'skip' || firstTriedAt !== null) return false;
  return now - dueAt > GRACE || (occurrenceAfter(schedule, dueAt) ?? Infinity) <= now;
}

function exhaustedError({ attempts, lastError }: MessageRecord): Error {
  const earlier = lastError ? ` The last error seen was: ${lastError.message}` : '';
  return new Error(
    `No attempt is left after ${attempts - 1}. The last ended with no ack or nack: its process ` +
      `died, or lost the lease.${earlier}`,
  );
}

/**
 * Returns the reason why a record cannot be delivered, or `undefined` if it is valid. A record may
 * have been edited by hand, or may name a time zone that this host does not know.
 */
function damageOf(record: MessageRecord) {
  const { payload, dueAt, attempts, remaining, firstTriedAt, schedule, retry } = record;
  if (typeof payload !== 'object' || !payload || Array.isArray(payload)) {
    return 'its message is not an object.';
  }
  if (!isTime(dueAt)) return '`dueAt` is not a date.';
  if (firstTriedAt !== null && !isTime(firstTriedAt)) return '`firstTriedAt` is not a date.';
  if (!isCount(attempts)) return '`attempts` is not a count.';
  if (remaining !== null && !isCount(remaining)) return '`remaining` is not a count.';
  if (!areValidTerms(record.terms)) return '`terms` are not as Pitstop writes them.';
  // A handler must not run without the tenant that its message was stored for.
  if (headersJsonOf(record) && !headersOf(record)) {
    return 'its headers are not as Pitstop writes them.';
  }
  try {
    if (schedule !== null) checkSchedule(schedule);
    if (retry !== null) checkRetry(retry);
    return undefined;
  } catch (error) {
    return (error as Error).message;
  }
}

function isCount(value: number): boolean {
  return Number.isSafeInteger(value) && value > 0;
}
