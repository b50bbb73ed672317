// The two forms of a history row: as it is stored, and as `history()` returns it.
import { PitstopError } from '../../core/errors.js';
import type { Payload } from '../../core/message/bson.js';
import { decodeHeaders, type MessageHeaders } from '../../core/message/headers.js';
import { fromPayload, fromValue } from '../../core/message/payload.js';
import { isAppTag } from '../../core/message/tags.js';
import type { TimelineEntry } from '../../producer/journal.types.js';
import { toTimeline } from '../../producer/timeline.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { HistoryOutcome, HistoryRow, HistoryStorage } from '../../storage/history.js';
import type { Entry } from '../../storage/journal.js';

/** One attempt to deliver a message, as `history()` returns it. */
export interface HistoryItem<T = Record<string, unknown>> {
  /**
   * The message's id. For a dead occurrence that was retried, it is the id of its schedule. For a
   * subscriber's copy, it is the id of the original.
   */
  id: string;
  /** Present on the rows of a subscriber's copy: the id of that copy. */
  copyId?: string;
  topic: string;
  key: string | null;
  message: T;
  dueAt: Date;
  /** When the attempt started. If no handler was called, it is when the outcome was decided. */
  startedAt: Date;
  /** How long the handler ran, in milliseconds. */
  duration: number;
  attempt: number;
  deliveryKey: string;
  /** The name of the worker that made the attempt. */
  worker: string;
  /** The `release` of that worker. */
  release: string | null;
  outcome: HistoryOutcome;
  error: { message: string; stack?: string } | null;
  /** The handler's return value, if it is valid in a payload and no larger than 16 KiB. */
  result: unknown;
  /** Present only if the handler returned a value that the row leaves out. It gives the reason. */
  resultOmitted?: string;
  /**
   * All that was recorded of a message with steps, as `get` shows it. It is present only on the row
   * with which the message was acked, died, expired or was cancelled.
   */
  timeline?: TimelineEntry[];
  /** Present on the rows of a child: the id of the parent that stored it. */
  parentId?: string;
  /** Present only if the message had headers. */
  headers?: MessageHeaders;
  /** Present only if the message had tags. */
  tags?: string[];
}

/** The content of `HistoryRow.details`. */
export type Details = Pick<
  HistoryItem,
  | 'dueAt'
  | 'startedAt'
  | 'attempt'
  | 'deliveryKey'
  | 'worker'
  | 'parentId'
  | 'copyId'
  | 'resultOmitted'
> & {
  /** On the row of a child or of an `onDead` message, the id that `rootIdOf` gives. */
  rootId?: string;
  message: Payload;
  /** The message's headers as JSON, since their names and text may be any that BSON refuses. */
  headers?: string;
  release?: string;
  error?: { message: string; stack?: string };
  /** The handler's return value, in its stored form. */
  value?: unknown;
  /** The journal from which `timeline` is made, and the version of its message. */
  steps?: { version: string; journal: Entry[] };
  /** The topic's `keepHistory` when the row was written, in milliseconds. */
  keptFor: number;
};

/**
 * Returns the prefix of the `place` of rows that start at this time. Rows that started earlier sort
 * below it.
 */
export function rowPlaceAt(time: number): string {
  return Math.max(0, Math.floor(time)).toString(36).padStart(10, '0');
}

export function toItem(row: HistoryRow): HistoryItem {
  const { id, topic, key, outcome, duration, details } = row;
  const tags = row.tags?.filter(isAppTag) ?? [];
  // Every field has a default, so that one damaged row does not fail the whole page.
  const stored = (details ?? {}) as Partial<Details>;
  const headers = stored.headers === undefined ? undefined : decodeHeaders(stored.headers);
  return {
    id,
    topic,
    key,
    message: fromPayload(stored.message ?? {}),
    dueAt: stored.dueAt ?? new Date(0),
    startedAt: stored.startedAt ?? new Date(0),
    duration: duration ?? 0,
    attempt: stored.attempt ?? 0,
    deliveryKey: stored.deliveryKey ?? '',
    worker: stored.worker ?? '',
    release: stored.release ?? null,
    outcome,
    error: stored.error ?? null,
    result: fromValue(stored),
    ...(stored.resultOmitted !== undefined && { resultOmitted: stored.resultOmitted }),
    ...(stored.copyId !== undefined && { copyId: stored.copyId }),
    ...(stored.steps && { timeline: toTimeline(stored.steps) }),
    ...(stored.parentId !== undefined && { parentId: stored.parentId }),
    ...(headers && { headers }),
    ...(tags.length > 0 && { tags }),
  };
}

/** Returns the backend's history storage, or throws an error that names `feature`. */
export function historyOf({ history }: StorageAdapter, feature: string): HistoryStorage {
  if (history) return history;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${feature} needs a backend with \`history\`, which this one lacks.`,
  );
}

/** Throws an error that names `feature` unless the history can find and delete rows by tag. */
export function requireTagsInHistory(history: HistoryStorage, feature: string): void {
  const methods = ['indexTags', 'remove', 'scan'] as const;
  if (methods.every((method) => history[method] !== undefined)) return;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${feature} needs a \`history\` with \`indexTags\`, \`remove\` and \`scan\`, which this backend lacks.`,
  );
}
