import type { HistoryItem } from '../../features/history/rows.js';
import type { Worker } from '../../features/workers/worker-records.js';
import type { MessageDetails, StoredMessage, TopicStats } from '../../producer/types.js';
import type { ApiAttempt, ApiMessage, ApiRow, ApiTopic, WaitReason } from './api.types.js';
import { iso } from './iso.js';
import { clip, previewOf, previewOfValue, toApiValue, toJson } from './payload.js';
import { pendingTriesOf, toApiTimeline } from './timeline.js';

export function toRow(stored: StoredMessage): ApiRow {
  const { lastError } = stored;
  return {
    ...factsOf(stored),
    preview: previewOf(stored.message),
    lastError: lastError && { message: clip(lastError.message), at: iso(lastError.at) },
  };
}

/** What a message's own record does not say about it. */
interface Surroundings {
  upcoming: Date[];
  /** It is `undefined` if the backend cannot list them. */
  workers: Worker[] | undefined;
  /** Whether this process has a handler with steps for the message's topic. */
  handlerHasSteps: boolean;
  now: Date;
}

export function toMessage(
  stored: MessageDetails,
  { upcoming, workers, handlerHasSteps, now }: Surroundings,
): ApiMessage {
  const { lastError, jitter, window, expiresAfter, maxWait, markedUntil } = stored;
  return {
    ...factsOf(stored),
    ...{ jitter, window, expiresAfter, maxWait, markedUntil: markedUntil && iso(markedUntil) },
    ...toJson(stored.message),
    headers: stored.headers,
    lastError: lastError && { ...lastError, at: iso(lastError.at) },
    retry: stored.retry,
    upcoming: upcoming.map((date) => iso(date)),
    blockedBy: stored.blockedBy,
    waitsFor: stored.state === 'scheduled' ? reasonsOf(stored, workers, now) : [],
    release: workers?.find(({ name }) => name === stored.worker)?.release ?? null,
    parentId: stored.parentId,
    hasSteps: handlerHasSteps || hasUsedSteps(stored),
    cancelled: stored.cancelled === true,
    undoing: stored.undoing === true,
    timeline: toApiTimeline(stored.timeline, stored),
    progress: toApiValue(stored.progress ?? undefined),
  };
}

export function hasWorker(topic: string, workers: Worker[]): boolean {
  return workers.some(({ topics }) => topics.includes(topic) || topics.includes('*'));
}

/** A notice proves nothing, because it may be sent before any handler has seen the message. */
function hasUsedSteps({ timeline, progress }: MessageDetails): boolean {
  return progress !== null || timeline.some(({ kind }) => kind !== 'notice');
}

function reasonsOf(stored: MessageDetails, workers: Worker[] | undefined, now: Date): WaitReason[] {
  const { topic, dueAt, nextAttemptAt, attempts, window, paused, blockedBy } = stored;
  const reasons = new Set<WaitReason>();
  if (paused) reasons.add('pause');
  if (blockedBy) reasons.add(blockedBy.reason);
  if (nextAttemptAt && nextAttemptAt > now) {
    const ofSteps = stepReasonsOf(stored, now);
    if (ofSteps.length > 0) ofSteps.forEach((reason) => reasons.add(reason));
    else if (attempts > 0) reasons.add('retry');
    else if (dueAt > now) reasons.add('time');
    else reasons.add(window ? 'window' : 'delay');
    if (window && reasons.has('time') && nextAttemptAt > dueAt) reasons.add('window');
  }
  if (workers && !hasWorker(topic, workers)) reasons.add('worker');
  return [...reasons];
}

function stepReasonsOf(stored: MessageDetails, now: Date): WaitReason[] {
  const { attempts, nextAttemptAt, timeline, waitingFor } = stored;
  // A message that has used attempts may be in a retry delay of its own. Only the time tells.
  const isAwaited = (retryAt: Date) =>
    attempts === 0 ? retryAt > now : retryAt.getTime() === nextAttemptAt?.getTime();
  const retries = pendingTriesOf(timeline)
    .filter(({ retryAt }) => retryAt && isAwaited(retryAt))
    .map(({ isUndo }): WaitReason => (isUndo ? 'undoRetry' : 'stepRetry'));
  return waitingFor ? ['steps', ...retries] : retries;
}

export function toAttempt(
  { message, result, error, timeline, headers, ...item }: HistoryItem,
  withDetails: boolean,
): ApiAttempt {
  return {
    ...item,
    dueAt: iso(item.dueAt),
    startedAt: iso(item.startedAt),
    error: error && (withDetails ? error : { message: clip(error.message) }),
    result: toApiValue(result),
    preview: result === undefined ? previewOf(message) : `→ ${previewOfValue(result)}`,
    ...(withDetails && { message: toApiValue(message)!, headers }),
    ...(withDetails && timeline && { timeline: toApiTimeline(timeline) }),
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
    worker: stored.worker,
    paused: stored.paused,
  };
}
