// A row as it is stored, and as users see it.
import { PitstopError } from '../../core/errors.js';
import type { Payload } from '../../core/message/bson.js';
import { fromPayload, fromValue } from '../../core/message/payload.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { HistoryOutcome, HistoryRow, HistoryStorage } from '../../storage/history.js';

/** One attempt. */
export interface HistoryItem<T = Record<string, unknown>> {
  /** The message's id. For a retried dead occurrence, its schedule's. */
  id: string;
  topic: string;
  key: string | null;
  message: T;
  dueAt: Date;
  /** If it reached no handler: when that was decided. */
  startedAt: Date;
  /** In milliseconds. */
  duration: number;
  attempt: number;
  deliveryKey: string;
  /** The name of the worker, and its release. */
  worker: string;
  release: string | null;
  outcome: HistoryOutcome;
  error: { message: string; stack?: string } | null;
  /** What the handler returned, if a payload could hold it and it took 16 KiB at most. */
  result: unknown;
}

export type Details = Pick<
  HistoryItem,
  'dueAt' | 'startedAt' | 'attempt' | 'deliveryKey' | 'worker'
> & {
  message: Payload;
  release?: string;
  error?: { message: string; stack?: string };
  /** The result. */
  value?: unknown;
  /** The `keepHistory` that it was written under, in milliseconds. */
  keptFor: number;
};

/** The place below which all rows began before this time. */
export function rowPlaceAt(time: number): string {
  return Math.max(0, Math.floor(time)).toString(36).padStart(10, '0');
}

export function toItem({ id, topic, key, outcome, duration, details }: HistoryRow): HistoryItem {
  // A damaged row must not spoil its page.
  const own = (details ?? {}) as Partial<Details>;
  return {
    ...{ id, topic, key, message: fromPayload(own.message ?? {}) },
    dueAt: own.dueAt ?? new Date(0),
    startedAt: own.startedAt ?? new Date(0),
    duration: duration ?? 0,
    attempt: own.attempt ?? 0,
    deliveryKey: own.deliveryKey ?? '',
    worker: own.worker ?? '',
    release: own.release ?? null,
    outcome,
    error: own.error ?? null,
    result: fromValue(own),
  };
}

/** `feature` begins the sentence of the error. */
export function historyOf({ history }: StorageAdapter, feature: string): HistoryStorage {
  if (history) return history;
  throw new PitstopError(
    'PITSTOP_SETUP',
    `${feature} needs a backend with \`history\`, which this one lacks.`,
  );
}
