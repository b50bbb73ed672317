import type { MessageDetails, StoredMessage, TopicStats } from '../../producer/types.js';
import type { ApiMessage, ApiRow, ApiTopic } from './api.types.js';
import { clip, previewOf, toJson } from './payload.js';

export function toRow(stored: StoredMessage): ApiRow {
  const { lastError } = stored;
  return {
    ...factsOf(stored),
    preview: previewOf(stored.message),
    lastError: lastError && { message: clip(lastError.message), at: iso(lastError.at) },
  };
}

export function toMessage(stored: MessageDetails, upcoming: Date[]): ApiMessage {
  const { lastError, jitter, window, expiresAfter, maxWait, markedUntil } = stored;
  return {
    ...factsOf(stored),
    ...{ jitter, window, expiresAfter, maxWait, markedUntil: markedUntil && iso(markedUntil) },
    ...toJson(stored.message),
    lastError: lastError && { ...lastError, at: iso(lastError.at) },
    retry: stored.retry,
    upcoming: upcoming.map((date) => iso(date)),
    blockedBy: stored.blockedBy,
  };
}

export function toTopic({ oldestOverdueAt, limits, ...counts }: TopicStats): ApiTopic {
  return {
    ...counts,
    oldestOverdueAt: iso(oldestOverdueAt),
    limits: limits && { ...limits, heldUntil: iso(limits.heldUntil) },
  };
}

function factsOf(stored: StoredMessage) {
  const { id, topic, state, attempts, schedule, scheduleId, key, priority } = stored;
  return {
    id,
    topic,
    state,
    dueAt: iso(stored.dueAt),
    nextAttemptAt: iso(stored.nextAttemptAt),
    attempts,
    schedule: schedule && { ...schedule, start: iso(schedule.start), end: iso(schedule.end) },
    scheduleId,
    key,
    priority,
    paused: stored.paused,
  };
}

export function iso(date: Date): string;
export function iso(date: Date | null): string | null;
export function iso(date: Date | null): string | null {
  return date && date.toISOString();
}
