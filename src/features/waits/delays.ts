// Works out, from a record alone, why it may not start yet.
import { passes } from '../../core/input/values.js';
import { checkRetry, narrowRetry, type RetryPolicy } from '../../core/retry.js';
import { startFrom } from '../../core/terms/start.js';
import { termsOf } from '../../core/terms/terms.js';
import { closedFrom, openFrom, type Window } from '../../core/terms/window.js';
import { currentWaitOf } from '../../producer/journal.js';
import type { WaitReason } from '../../producer/wait-reason.js';
import { endOf } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { delayedStepsOf } from '../../storage/step-states.js';
import { isForced } from '../terms/start-rules.js';

/**
 * Returns the reasons that come from a scheduled message's own times and terms. `policy` is the
 * retry policy of its topic's handler, if this process has that handler.
 */
export function delaysOf(record: MessageRecord, now: number, policy?: RetryPolicy): WaitReason[] {
  const { paused, window } = termsOf(record);
  // A pause overwrites `visibleAt`, so that time says nothing about a paused message.
  if (paused) return [];
  const own = record.visibleAt > now ? ownDelaysOf(record, now, policy) : [];
  const isExempt =
    record.summary?.isCancelled ?? isForced({ ...record, attempts: record.attempts + 1 });
  return window && !isExempt ? withWindow(record, window, own, now) : own;
}

/** Explains a `visibleAt` that lies ahead, as if the message had no window. */
function ownDelaysOf(record: MessageRecord, now: number, policy?: RetryPolicy): WaitReason[] {
  const ofSteps = stepDelaysOf(record, now);
  if (ofSteps.length > 0) return ofSteps;
  if (isInRetryDelay(record, policy)) return ['retry'];
  return [record.attempts === 0 && record.dueAt > now ? 'time' : 'delay'];
}

function stepDelaysOf(record: MessageRecord, now: number): WaitReason[] {
  const { attempts, summary, visibleAt } = record;
  const reasons: WaitReason[] = [];
  const wait = currentWaitOf(record, now);
  if (wait && endOf(record, wait).at > now) reasons.push('steps');
  // A message that has used attempts may be in a retry delay of its own, and not in that of a
  // step. Only `visibleAt` tells the two apart.
  const mayAwaitTry = attempts === 0 || summary?.retryAt === visibleAt;
  if (mayAwaitTry && delayedStepsOf(record, now).length > 0) {
    reasons.push(summary?.isUndoing ? 'undoRetry' : 'stepRetry');
  }
  return reasons;
}

/**
 * A snooze or a `reschedule` keeps the attempts and the error of an earlier failure. It shows only
 * in a `visibleAt` that is later than the policy could have made it.
 */
function isInRetryDelay(record: MessageRecord, policy: RetryPolicy | undefined): boolean {
  const { attempts, lastError, retry, visibleAt } = record;
  if (!(attempts > 0) || !lastError) return false;
  if (!policy || (retry && !passes(checkRetry, retry))) return true;
  const latest = lastError.at + longestBackoff(narrowRetry(policy, retry), attempts);
  return visibleAt <= startFrom({ ...record, terms: termsOf(record) }, latest);
}

function longestBackoff({ delay, maxDelay, delays }: RetryPolicy, failures: number): number {
  if (delays) return delays[failures - 1] ?? delays.at(-1)!;
  return Math.ceil(Math.min(maxDelay, delay * 2 ** Math.min(failures - 1, 60) * 1.25));
}

/** Adds the window to a message's `own` delays, or puts it in their place if it outlasts them. */
function withWindow(
  record: MessageRecord,
  window: Window,
  own: WaitReason[],
  now: number,
): WaitReason[] {
  const { visibleAt } = record;
  const isClosedAt = (time: number) => openFrom(window, time) > time;
  // A retry delay or a snooze may have ended long ago, so only the other reasons are certain.
  const certain = own.filter((reason) => reason !== 'retry' && reason !== 'delay');
  if (isClosedAt(now) && visibleAt <= startFrom(record, now)) return [...certain, 'window'];
  if (visibleAt <= now) return [];
  if (isClosedAt(visibleAt)) return [...own, 'window'];
  const opening = openingBehind(record, window);
  if (opening === undefined) return own;
  // If the window has opened, only the jitter that follows each opening is left.
  if (opening <= now) return certain.length > 0 ? certain : ['delay'];
  return [...own, 'window'];
}

/** Returns the opening of the window that `visibleAt` was put off to, if it was. */
function openingBehind(record: MessageRecord, window: Window): number | undefined {
  const { visibleAt } = record;
  let time = visibleAt - (termsOf(record).jitter ?? 0) - 1;
  while (time < visibleAt) {
    const closed = closedFrom(window, time, visibleAt);
    if (closed >= visibleAt) break;
    time = openFrom(window, closed);
    if (startFrom(record, closed) === visibleAt) return time;
  }
  return undefined;
}
