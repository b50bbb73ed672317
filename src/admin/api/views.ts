import type { HistoryItem } from '../../features/history/rows.js';
import type { Stranded } from '../../features/reclaim/reclaim.js';
import type { MessageDetails, StoredMessage, TopicStats } from '../../producer/types.js';
import type { ApiAttempt, ApiGoneWorker, ApiMessage, ApiRow, ApiTopic } from './api.types.js';
import { iso } from './iso.js';
import { clip, previewOf, previewOfValue, toApiValue, toJson } from './payload.js';
import type { Redactor } from './redactor.js';
import { toApiTimeline } from './timeline.js';

export function toRow(stored: StoredMessage, redactor: Redactor): ApiRow {
  const { topic, message, lastError } = stored;
  return {
    ...factsOf(stored),
    preview: previewOf(redactor.shown(message, topic, 'payload')),
    lastError: lastError && { message: clip(lastError.message), at: iso(lastError.at) },
  };
}

/** What a message's own record does not say about it. */
interface Surroundings {
  upcoming: Date[];
  /** Whether this process has a handler with steps for the message's topic. */
  handlerHasSteps: boolean;
}

export function toMessage(
  stored: MessageDetails,
  { upcoming, handlerHasSteps }: Surroundings,
  redactor: Redactor,
): ApiMessage {
  const { topic, lastError, jitter, window, expiresAfter, maxWait, markedUntil } = stored;
  return {
    ...factsOf(stored),
    ...{ jitter, window, expiresAfter, maxWait, markedUntil: markedUntil && iso(markedUntil) },
    ...toJson(redactor.shown(stored.message, topic, 'payload')),
    headers: headersOf(stored, redactor),
    lastError: lastError && { ...lastError, at: iso(lastError.at) },
    retry: stored.retry,
    upcoming: upcoming.map((date) => iso(date)),
    blockedBy: stored.blockedBy,
    waitsFor: stored.waitsFor ?? [],
    release: stored.release ?? null,
    parentId: stored.parentId,
    hasSteps: handlerHasSteps || hasUsedSteps(stored),
    cancelled: stored.cancelled === true,
    undoing: stored.undoing === true,
    timeline: toApiTimeline(stored, redactor, stored),
    progress: toApiValue(redactor.shown(stored.progress ?? undefined, topic, 'progress')),
  };
}

function headersOf(
  { topic, headers }: Pick<StoredMessage, 'topic' | 'headers'>,
  redactor: Redactor,
): ApiMessage['headers'] {
  return toApiValue(redactor.shown(headers, topic, 'headers'))?.value as ApiMessage['headers'];
}

/** A notice proves nothing, because it may be sent before any handler has seen the message. */
function hasUsedSteps({ timeline, progress }: MessageDetails): boolean {
  return progress !== null || timeline.some(({ kind }) => kind !== 'notice');
}

/** It names each field, so that a new field of `HistoryItem` cannot go out unredacted. */
export function toAttempt(item: HistoryItem, withDetails: boolean, redactor: Redactor): ApiAttempt {
  const { id, topic, key, duration, attempt, deliveryKey, worker, release, outcome } = item;
  const { error, timeline, parentId } = item;
  const message = redactor.shown(item.message, topic, 'payload');
  const result = redactor.shown(item.result, topic, 'result');
  return {
    ...{ id, topic, key, duration, attempt, deliveryKey, worker, release, outcome, parentId },
    dueAt: iso(item.dueAt),
    startedAt: iso(item.startedAt),
    error: error && (withDetails ? error : { message: clip(error.message) }),
    result: toApiValue(result),
    preview: result === undefined ? previewOf(message) : `→ ${previewOfValue(result)}`,
    ...(withDetails && { message: toApiValue(message)!, headers: headersOf(item, redactor) }),
    ...(withDetails && timeline && { timeline: toApiTimeline({ topic, timeline }, redactor) }),
  };
}

export function toTopic(stats: TopicStats, gone: Stranded[]): ApiTopic {
  const { oldestOverdueAt, limits, ...counts } = stats;
  const stranded = strandedIn(stats.topic, gone);
  return {
    ...counts,
    ...(stranded > 0 && { stranded: Math.min(stranded, stats.running) }),
    oldestOverdueAt: iso(oldestOverdueAt),
    limits: limits && { ...limits, heldUntil: iso(limits.heldUntil) },
  };
}

/** Returns how many of a topic's running messages are held by workers that are gone. */
export function strandedIn(topic: string, gone: Stranded[]): number {
  return gone.reduce((sum, { byTopic }) => sum + (byTopic.get(topic) ?? 0), 0);
}

export function toGoneWorker({ worker, seenAt, byTopic, until }: Stranded): ApiGoneWorker {
  return {
    worker,
    seenAt: iso(seenAt),
    topics: [...byTopic.keys()].sort(),
    count: [...byTopic.values()].reduce((sum, count) => sum + count, 0),
    until: iso(until),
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
    worker: stored.worker,
    strandedUntil: stored.strandedUntil && iso(stored.strandedUntil),
    paused: stored.paused,
  };
}
