import { passes } from '../core/input/values.js';
import { originalIdOf } from '../core/message/derived-id.js';
import { fromPayload } from '../core/message/payload.js';
import { checkRetry, UNLIMITED, type RetryPolicy } from '../core/retry.js';
import { checkSchedule } from '../core/schedule/check.js';
import { describeSpan, parseDuration } from '../core/schedule/duration.js';
import { isTime, type Schedule } from '../core/schedule/schedule.js';
import { termsOf, type Terms } from '../core/terms/terms.js';
import { describeWindow } from '../core/terms/window-text.js';
import { priorityOf } from '../storage/formats.js';
import { stateOf, type MessageRecord } from '../storage/record.js';
import { appTagsOf, headersOf } from '../storage/trace.js';
import type { StoredMessage, StoredSchedule } from './types.js';

/** The worker that holds the lease of a running message. */
export interface Holder {
  name: string;
  release: string | null;
  isGone: boolean;
}

/**
 * Converts a record to the form that users see. It tolerates damaged fields, because nobody could
 * repair or remove a record that cannot be listed.
 */
export function toStoredMessage(
  record: MessageRecord,
  now: number,
  workers: ReadonlyMap<string, Holder>,
): StoredMessage {
  const { id, topic, payload, attempts, lastError, scheduleId, retry } = record;
  const state = stateOf(record, now);
  const terms = termsOf(record);
  const headers = headersOf(record);
  const holder = workers.get(id);
  const tags = appTagsOf(record);
  const originalId = originalIdOf(id);
  return {
    id,
    topic,
    message: typeof payload === 'object' && payload ? fromPayload(payload) : {},
    state,
    dueAt: toValidDate(record.dueAt),
    nextAttemptAt: state === 'scheduled' && !terms.paused ? toValidDate(record.visibleAt) : null,
    attempts: attempts > 0 ? attempts : 0,
    lastError:
      typeof lastError?.message === 'string'
        ? { ...lastError, at: toValidDate(lastError.at) }
        : null,
    schedule: toStoredSchedule(record),
    scheduleId,
    retry: retry !== null && passes(checkRetry, retry) ? toStoredRetry(retry) : null,
    key: record.key ?? null,
    priority: priorityOf(record.format),
    worker: holder?.name ?? null,
    ...(holder?.release && { release: holder.release }),
    ...(holder?.isGone && { strandedUntil: toValidDate(record.leaseEnd!) }),
    ...(headers && { headers }),
    ...(tags.length > 0 && { tags }),
    ...(originalId !== undefined && { originalId }),
    ...toStoredTerms(terms),
  };
}

function toStoredTerms(terms: Terms) {
  const { paused, jitter, window, expiresAfter, maxWait, markedUntil, keepResult } = terms;
  return {
    ...(paused && { paused: true }),
    ...(jitter && { jitter }),
    ...(window && { window: { ...describeWindow(window), timeZone: window.timeZone } }),
    ...(expiresAfter && { expiresAfter }),
    ...(maxWait !== undefined && { maxWait }),
    ...(keepResult && { keepResult }),
    ...(markedUntil && { markedUntil: new Date(markedUntil) }),
  };
}

function toStoredRetry(retry: Partial<RetryPolicy>): Partial<RetryPolicy> {
  return retry.attempts === UNLIMITED ? { ...retry, attempts: Infinity } : retry;
}

function toStoredSchedule({ schedule, remaining }: MessageRecord): StoredSchedule | null {
  if (schedule === null || !passes(checkSchedule, schedule)) return null;
  const { every, cron, timeZone, start, anchor, end, limit, missed, moved, served } = schedule;
  return {
    every: every && describeSpan(every),
    cron,
    ...(schedule.rrule && { rrule: schedule.rrule }),
    timeZone,
    start: toDate(start),
    anchor: new Date(anchor),
    end: toDate(end),
    limit,
    remaining,
    missed,
    ...(moved && { moved: { from: new Date(moved.from), to: new Date(moved.to) } }),
    ...(served && { served: served.map((time) => new Date(time)) }),
  };
}

export function fromStoredSchedule(stored: StoredSchedule): Schedule {
  const { every, start, anchor, end, moved, served } = stored;
  return {
    ...stored,
    every: every === null ? null : parseDuration(every, 'every'),
    start: start && start.getTime(),
    anchor: anchor.getTime(),
    end: end && end.getTime(),
    moved: moved && { from: moved.from.getTime(), to: moved.to.getTime() },
    served: served?.map((time) => time.getTime()),
  };
}

export function toDate(time: number | null): Date | null {
  return time === null ? null : new Date(time);
}

function toValidDate(time: number): Date {
  return new Date(isTime(time) ? time : 0);
}
