import type { Payload } from '../core/message/bson.js';
import { isTime, NEVER } from '../core/schedule/schedule.js';
import { termsOf, withoutUndefined } from '../core/terms/terms.js';
import { Format } from './formats.js';
import { ownRecord } from './own-record.js';
import type { MessageRecord } from './record.js';
import { tagsPartOf } from './trace.js';

type Removed = Pick<MessageRecord, 'id' | 'topic' | 'dueAt' | 'terms'> &
  Partial<Pick<MessageRecord, 'visibleAt' | 'lastError' | 'trace'>>;

/** The payload of a mark that keeps the outcome of a message with `keepResult`. */
export type KeptOutcome = {
  outcome: 'acked' | 'dead' | 'expired' | 'removed';
  endedAt: number;
  /** The handler's result, in its stored form. */
  value?: unknown;
  /** The reason why the handler's result could not be stored. */
  omitted?: string;
  /** The error of the last attempt, if the message expired instead of being retried. */
  error?: string;
};

/**
 * Returns the mark that `removeMany` stores instead of a message that has `keepResult`, or whose
 * `oncePer` period has not ended. Returns `undefined` for any other message, which is simply
 * deleted.
 *
 * The mark has a new version, so that a write that was planned for the message cannot turn the mark
 * back into a message. Its terms keep only those two options, so it has no ties and is not paused.
 */
export function markLeftBy(message: Removed, now: number): MessageRecord | undefined {
  const { id, topic, dueAt, terms } = message;
  const { keepResult } = termsOf(message);
  const periodEnd = terms?.markedUntil ?? 0;
  const markedUntil = isTime(periodEnd) && periodEnd > now ? periodEnd : undefined;
  if (markedUntil === undefined && keepResult === undefined) return undefined;

  const mark = ownRecord({
    id,
    format: Format.mark,
    topic,
    payload: {},
    // A mark with a damaged `dueAt` would be made dead, and nothing lists or deletes a dead mark.
    dueAt: isTime(dueAt) ? dueAt : now,
    visibleAt: keepResult === undefined ? markedUntil! : endOfKeeping(now, keepResult),
  });
  mark.terms = withoutUndefined({ markedUntil, keepResult });
  mark.trace = tagsPartOf(message) || null;
  if (keepResult === undefined) return mark;

  // A dead message has already ended, so its removal does not change its outcome.
  const wasDead = (message.visibleAt ?? 0) >= NEVER;
  mark.payload = outcomeOfRemoval(wasDead, now);
  mark.lastError = wasDead ? (message.lastError ?? null) : null;
  return mark;
}

/**
 * Returns the mark that `remove` stores instead of a record with `keepResult`, or `undefined` if
 * the record is to be deleted. `remove` ends a period of `oncePer`, but deletes no kept outcome. If
 * the record is a mark that has only such an outcome, this returns that very object: the backend
 * then writes nothing, and reports that the record did not exist.
 */
export function markLeftByRemove(record: MessageRecord, now: number): MessageRecord | undefined {
  const { keepResult, markedUntil } = termsOf(record);
  if (keepResult === undefined) return undefined;
  if (record.format !== Format.mark) return markLeftBy({ ...record, terms: { keepResult } }, now);
  if (markedUntil === undefined) return record;
  return { ...record, terms: { keepResult }, token: null, leaseEnd: null };
}

/** Returns the version of the mark that a settlement leaves. */
export function markVersionOf({
  version,
  markPayload,
}: {
  version: string;
  markPayload?: Payload;
}) {
  return markPayload ? `${version}:mark` : version;
}

export function outcomeOfRemoval(wasDead: boolean, now: number): Payload {
  return { outcome: wasDead ? 'dead' : 'removed', endedAt: now } satisfies KeptOutcome;
}

/** Returns the time at which an outcome is deleted. It is never `NEVER`, which would mean dead. */
export function endOfKeeping(endedAt: number, keepResult: number): number {
  return Math.min(NEVER - 1, endedAt + keepResult);
}

/** Returns the time until which a mark keeps an outcome, or 0 if it has none. */
export function outcomeKeptUntil(mark: Pick<MessageRecord, 'terms' | 'payload'>): number {
  const { keepResult } = termsOf(mark);
  const endedAt = Number((mark.payload as Partial<KeptOutcome> | null)?.endedAt);
  return keepResult !== undefined && isTime(endedAt) ? endOfKeeping(endedAt, keepResult) : 0;
}
