import type { HistoryItem } from '../../features/history/rows.js';
import type { Stranded } from '../../features/reclaim/reclaim.js';
import type { MessageOutcome } from '../../features/results/outcome-of.js';
import type { MessageDetails, StoredMessage, TopicStats } from '../../producer/types.js';
import type {
  ApiAttempt,
  ApiGoneWorker,
  ApiMessage,
  ApiResult,
  ApiRow,
  ApiTopic,
} from './api.types.js';
import { iso } from './iso.js';
import { clip, previewOf, previewOfValue, toApiValue, toJson } from './payload.js';
import type { Redactor, Source } from './redactor.js';
import { toApiTimeline } from './timeline.js';

export function toRow(stored: StoredMessage, redactor: Redactor): ApiRow {
  const { message, lastError } = stored;
  return {
    ...factsOf(stored),
    preview: previewOf(redactor.shown(message, stored, 'payload')),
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
  const { lastError, keepResult, jitter, window, expiresAfter, maxWait, markedUntil } = stored;
  return {
    ...factsOf(stored),
    ...{ jitter, window, expiresAfter, maxWait, markedUntil: markedUntil && iso(markedUntil) },
    ...toJson(redactor.shown(stored.message, stored, 'payload')),
    keepResult,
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
    progress: toApiValue(redactor.shown(stored.progress ?? undefined, stored, 'progress')),
  };
}

function headersOf(
  of: Source & Pick<StoredMessage, 'headers'>,
  redactor: Redactor,
): ApiMessage['headers'] {
  return toApiValue(redactor.shown(of.headers, of, 'headers'))?.value as ApiMessage['headers'];
}

/** A notice proves nothing, because it may be sent before any handler has seen the message. */
function hasUsedSteps({ timeline, progress }: MessageDetails): boolean {
  return progress !== null || timeline.some(({ kind }) => kind !== 'notice');
}

/** It names each field, so that a new field of `HistoryItem` cannot go out unredacted. */
export function toAttempt(item: HistoryItem, withDetails: boolean, redactor: Redactor): ApiAttempt {
  const { id, topic, key, duration, attempt, deliveryKey, worker, release, outcome } = item;
  const { error, timeline, parentId, copyId, tags, resultOmitted } = item;
  const message = redactor.shown(item.message, item, 'payload');
  const result = redactor.shown(item.result, item, 'result');
  return {
    ...{ id, topic, key, duration, attempt, deliveryKey, worker, release, outcome },
    ...{ parentId, copyId, tags, resultOmitted },
    dueAt: iso(item.dueAt),
    startedAt: iso(item.startedAt),
    error: error && (withDetails ? error : { message: clip(error.message) }),
    result: toApiValue(result),
    preview: result === undefined ? previewOf(message) : `→ ${previewOfValue(result)}`,
    ...(withDetails && { message: toApiValue(message)!, headers: headersOf(item, redactor) }),
    ...(withDetails && timeline && { timeline: toApiTimeline({ id, topic, timeline }, redactor) }),
  };
}

export function toResult(
  source: Source,
  end: MessageOutcome | 'pending',
  redactor: Redactor,
): ApiResult {
  const nothing = { topic: source.topic, result: null, error: null };
  if (end === 'pending') return { ...nothing, outcome: end };
  if (end.outcome !== 'acked') return { ...nothing, outcome: end.outcome, error: end.error };
  const result = toApiValue(redactor.shown(end.result, source, 'result'));
  return { ...nothing, outcome: 'acked', result, resultOmitted: end.resultOmitted };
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
    tags: stored.tags,
    originalId: stored.originalId,
  };
}
