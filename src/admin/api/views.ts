import type { HistoryItem } from '../../features/history/rows.js';
import type { Worker } from '../../features/workers/worker-records.js';
import type { TimelineEntry } from '../../producer/journal.types.js';
import type { MessageDetails, StoredMessage, TopicStats } from '../../producer/types.js';
import type {
  ApiAttempt,
  ApiMessage,
  ApiRow,
  ApiTimelineEntry,
  ApiTopic,
  WaitReason,
} from './api.types.js';
import { clip, previewOf, previewOfValue, toApiValue, toJson } from './payload.js';

export function toRow(stored: StoredMessage): ApiRow {
  const { lastError } = stored;
  return {
    ...factsOf(stored),
    preview: previewOf(stored.message),
    lastError: lastError && { message: clip(lastError.message), at: iso(lastError.at) },
  };
}

/** `workers` is `undefined` if the backend cannot list them. */
export function toMessage(
  stored: MessageDetails,
  upcoming: Date[],
  workers: Worker[] | undefined,
  now: Date,
): ApiMessage {
  const { lastError, jitter, window, expiresAfter, maxWait, markedUntil } = stored;
  return {
    ...factsOf(stored),
    ...{ jitter, window, expiresAfter, maxWait, markedUntil: markedUntil && iso(markedUntil) },
    ...toJson(stored.message),
    lastError: lastError && { ...lastError, at: iso(lastError.at) },
    retry: stored.retry,
    upcoming: upcoming.map((date) => iso(date)),
    blockedBy: stored.blockedBy,
    waitsFor: stored.state === 'scheduled' ? reasonsOf(stored, workers, now) : [],
    release: workers?.find(({ name }) => name === stored.worker)?.release ?? null,
    parentId: stored.parentId,
    timeline: stored.timeline.flatMap((entry) => toTimelineEntry(entry, stored.waitingFor?.name)),
    progress: toApiValue(stored.progress ?? undefined),
  };
}

export function hasWorker(topic: string, workers: Worker[]): boolean {
  return workers.some(({ topics }) => topics.includes(topic) || topics.includes('*'));
}

function reasonsOf(stored: MessageDetails, workers: Worker[] | undefined, now: Date): WaitReason[] {
  const { topic, dueAt, nextAttemptAt, attempts, window, waitingFor, paused, blockedBy } = stored;
  const reasons = new Set<WaitReason>();
  if (paused) reasons.add('pause');
  if (blockedBy) reasons.add(blockedBy.reason);
  if (nextAttemptAt && nextAttemptAt > now) {
    if (waitingFor) reasons.add('steps');
    else if (attempts > 0) reasons.add('retry');
    else if (dueAt > now) reasons.add('time');
    else reasons.add(window ? 'window' : 'delay');
    if (window && reasons.has('time') && nextAttemptAt > dueAt) reasons.add('window');
  }
  if (workers && !hasWorker(topic, workers)) reasons.add('worker');
  return [...reasons];
}

function toTimelineEntry(entry: TimelineEntry, open: string | undefined): ApiTimelineEntry | [] {
  const at = iso(entry.at);
  if (entry.kind === 'step') return { ...entry, at, result: toApiValue(entry.result) };
  if (entry.kind === 'notice') return { ...entry, at, value: toApiValue(entry.value) };
  if (!('endedAt' in entry)) return [];
  const wait = { at, endedAt: iso(entry.endedAt), isOpen: entry.name === open };
  return entry.kind === 'children'
    ? { ...entry, ...wait }
    : { ...entry, ...wait, until: iso(entry.until) };
}

export function toAttempt(
  { message, result, error, ...item }: HistoryItem,
  withDetails: boolean,
): ApiAttempt {
  return {
    ...item,
    dueAt: iso(item.dueAt),
    startedAt: iso(item.startedAt),
    error: error && (withDetails ? error : { message: clip(error.message) }),
    result: toApiValue(result),
    preview: result === undefined ? previewOf(message) : `→ ${previewOfValue(result)}`,
    ...(withDetails && { message: toApiValue(message)! }),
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

export function iso(date: Date): string;
export function iso(date: Date | null): string | null;
export function iso(date: Date | null): string | null {
  return date && date.toISOString();
}
