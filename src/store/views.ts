import { UNLIMITED } from '../delivery/retry.js';
import { fromPayload } from '../message/payload.js';
import type { StoredMessage, StoredSchedule } from '../pitstop.types.js';
import { checkSchedule } from '../schedule/check.js';
import { describeSpan, parseDuration } from '../schedule/duration.js';
import type { Schedule } from '../schedule/schedule.js';
import { stateOf, type MessageRecord } from '../storage/record.js';

/** A record as users see it. A damaged one must show too, or nobody could mend or remove it. */
export function toStoredMessage(record: MessageRecord, now: number): StoredMessage {
  const { id, topic, payload, attempts, lastError, scheduleId, retry } = record;
  const state = stateOf(record, now);
  return {
    id,
    topic,
    message: typeof payload === 'object' && payload ? fromPayload(payload) : {},
    state,
    dueAt: new Date(record.dueAt || 0),
    nextAttemptAt: state === 'scheduled' ? new Date(record.visibleAt) : null,
    attempts,
    lastError:
      lastError?.message === undefined ? null : { ...lastError, at: new Date(lastError.at) },
    schedule: toStoredSchedule(record),
    scheduleId,
    retry: retry?.attempts === UNLIMITED ? { ...retry, attempts: Infinity } : retry,
  };
}

function toStoredSchedule({ schedule, remaining }: MessageRecord): StoredSchedule | null {
  if (schedule === null) return null;
  try {
    checkSchedule(schedule);
  } catch {
    return null;
  }
  const { every, cron, timeZone, start, anchor, end, limit, missed } = schedule;
  return {
    every: every && describeSpan(every),
    cron,
    timeZone,
    start: toDate(start),
    anchor: new Date(anchor),
    end: toDate(end),
    limit,
    remaining,
    missed,
  };
}

export function fromStoredSchedule(stored: StoredSchedule): Schedule {
  const { every, start, anchor, end } = stored;
  return {
    ...stored,
    every: every === null ? null : parseDuration(every, 'every'),
    start: start && start.getTime(),
    anchor: anchor.getTime(),
    end: end && end.getTime(),
  };
}

export function toDate(time: number | null): Date | null {
  return time === null ? null : new Date(time);
}
