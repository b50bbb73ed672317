import { checkRetry, narrowRetry, type RetryPolicy } from '../../core/retry.js';
import { checkSchedule } from '../../core/schedule/check.js';
import { occurrenceAfter } from '../../core/schedule/occurrences.js';
import { GRACE, isTime } from '../../core/schedule/schedule.js';
import { areSound } from '../../core/terms/terms.js';
import { type MessageRecord, unreadable } from '../../storage/record.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';

/** Gives the outcome of a claimed message that must not reach a handler. */
export function checkAtClaim(delivery: Delivery, now: number): Outcome | undefined {
  const { record, pipeline } = delivery;
  const damage = damageOf(record);
  if (damage) return { kind: 'unreadable', error: new Error(unreadable(damage)) };
  for (const guard of pipeline.guards) if (guard.delayOf) delivery.delayBy(guard.delayOf(delivery));
  const objection = checkGuards(delivery, now);
  if (objection) return objection;
  if (record.attempts === 1)
    return isSkipped(record, now - delivery.delay) ? { kind: 'skip' } : undefined;

  const spent = record.attempts > claimLimit(record, pipeline.route.retry);
  return spent ? { kind: 'exhausted', error: exhausted(record) } : undefined;
}

export function checkGuards(delivery: Delivery, now: number): Outcome | undefined {
  for (const guard of delivery.pipeline.guards) {
    const outcome = guard.check(delivery, now);
    if (outcome) return outcome;
  }
  return undefined;
}

/** A first claim may end in a crash before its handler starts, so there is always a second. */
export function claimLimit(record: MessageRecord, routeRetry: RetryPolicy): number {
  return Math.max(2, narrowRetry(routeRetry, record.retry).attempts);
}

function isSkipped({ schedule, dueAt, firstTriedAt }: MessageRecord, now: number): boolean {
  if (schedule?.missed !== 'skip' || firstTriedAt !== null) return false;
  return now - dueAt > GRACE || (occurrenceAfter(schedule, dueAt) ?? Infinity) <= now;
}

function exhausted({ attempts, lastError }: MessageRecord): Error {
  const earlier = lastError ? ` The last error seen was: ${lastError.message}` : '';
  return new Error(
    `No attempt is left after ${attempts - 1}. The last ended with no ack or nack: its process ` +
      `died, or lost the lease.${earlier}`,
  );
}

/** Records can be edited by hand, and a time zone can be unknown to this host. */
function damageOf(record: MessageRecord) {
  const { payload, dueAt, attempts, remaining, firstTriedAt, schedule, retry } = record;
  if (typeof payload !== 'object' || !payload || Array.isArray(payload)) {
    return 'its message is not an object.';
  }
  if (!isTime(dueAt)) return '`dueAt` is not a date.';
  if (firstTriedAt !== null && !isTime(firstTriedAt)) return '`firstTriedAt` is not a date.';
  if (!isCount(attempts)) return '`attempts` is not a count.';
  if (remaining !== null && !isCount(remaining)) return '`remaining` is not a count.';
  if (!areSound(record.terms)) return '`terms` are not as Pitstop writes them.';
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
