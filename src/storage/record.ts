import type { Failure } from '../core/failure.js';
import type { Payload } from '../core/message/bson.js';
import type { RetryPolicy } from '../core/retry.js';
import { NEVER, type Schedule } from '../core/schedule/schedule.js';
import type { Parent, Terms } from '../core/terms/terms.js';
import type { Entry, Summary } from './journal.js';

/**
 * The values of a record's `standing`. A line is sorted by this number first, and then by `place`.
 */
export const Standing = {
  /**
   * No `waiting` message overtakes this one. `take` sets this standing when it leases the first
   * message of a line. A message that was leased behind another stays `waiting`. If that one is
   * then retried, snoozed or dies, Pitstop sets this standing with the method `mark`, before it
   * writes the settlement. A backend's `settle` never sets it.
   */
  started: 0,
  /** The message waits in the order of its `place`. */
  waiting: 1,
  /** The message is out of the line until it is due again, and does not block its key. */
  aside: 2,
} as const;

export type MessageState = 'scheduled' | 'running' | 'dead';

export const PRIORITIES = ['high', 'normal', 'low'] as const;
export type Priority = (typeof PRIORITIES)[number];

/** Identifies one version of one record. */
export interface RecordVersion {
  id: string;
  version: string;
}

/** The fields of a record that a delivery changes. Times are whole epoch milliseconds. */
export interface Progress {
  /** The planned time. Retries do not change it. */
  dueAt: number;
  /**
   * The time from which a claim may lease the record. It is the due time, the time of a retry, the
   * end of a lease, or `NEVER` for a dead message.
   */
  visibleAt: number;
  /**
   * How many attempts this message, or this occurrence of a schedule, has used. Each lease adds
   * one. A give-back, a put-off or a snooze takes that one off again, a finished step lowers the
   * count, and `revive` resets it to 0.
   */
  attempts: number;
  /**
   * How many occurrences a schedule with a `limit` has left, including this one. Otherwise `null`.
   */
  remaining: number | null;
  /**
   * When the first attempt was claimed. A retry or a snooze stores it, but only in these two cases:
   *
   * - On an occurrence. With `missed: 'once'`, its run also covers the occurrences that were missed
   *   until that time. With `missed: 'skip'`, an occurrence that has this field is not skipped, and
   *   Pitstop may set it just for that.
   * - On a message with terms. `maxWait` counts from an earlier store only if the message has not
   *   started, and after a snooze, which restores `attempts`, only this field shows that it has.
   *
   * A turn uses it for the time since which it has slept. A backend only has to store it.
   */
  firstTriedAt: number | null;
  /** The latest error, which for a dead message is the cause of its death. */
  lastError: Failure | null;
}

/**
 * One stored document or row: a message, or an internal record. A backend must return every field
 * exactly as it was put. `schedule`, `retry` and `lastError` are plain JSON.
 */
export interface MessageRecord extends Progress {
  /** The primary key. It is unique across all topics. */
  id: string;
  /** The kind of the record: a value of `Format`, unless a newer release stored it. */
  format: number;
  topic: string;
  /** The content of the message. It is `null` only if the stored payload cannot be decoded. */
  payload: Payload | null;
  /** Text that is unique to the call that stored this version of the record. */
  version: string;
  /** The rule by which the message recurs, or `null` for a one-off. */
  schedule: Schedule | null;
  /** The retry options that were stored with this message, if any. */
  retry: Partial<RetryPolicy> | null;
  /** On a dead occurrence, the id of its schedule. Otherwise `null`. */
  scheduleId: string | null;
  /**
   * The message's tags, the W3C `traceparent` of the call that stored it, and its headers. To a
   * backend it is opaque text of up to 32 KiB, with no NUL. `tagsOf` reads the tags from it.
   */
  trace: string | null;
  /**
   * The token of the latest claim. It stays after the lease has run out, until a settlement or
   * another write clears it.
   */
  token: string | null;
  /** The time at which that claim's lease ends. It is set and cleared together with `token`. */
  leaseEnd: number | null;
  /**
   * The key of the message. Only a record of `Format.arrived` or `Format.lined` has `key`, `place`
   * and `standing`.
   */
  key?: string;
  /** The text by which the message is sorted in its line. Compare it byte by byte. */
  place?: string;
  /** A value of `Standing`, which sorts a line before `place` does. */
  standing?: number;
  /**
   * The options that decide when the message may start, as plain JSON. Only a backend with
   * `Extension` stores them. A `plain` record has terms only if it is a declared schedule, and then
   * they hold no more than its pause.
   */
  terms?: Terms;
  /**
   * The entries of a message with steps, in order. Only `amend` writes `journal`, `summary` and
   * `report`. A replace drops all three, and so does a settlement that leaves a mark.
   */
  journal?: Entry[];
  summary?: Summary;
  /** The value that the handler last passed to `progress()`, as `{ value }`. */
  report?: Payload;
}

/** A record without the fields that can be large, as `getBrief` returns it. */
export type BriefRecord = Omit<MessageRecord, 'payload' | 'journal' | 'report'>;

/** The fields of the already stored record that `planPut` needs. */
export type Existing = Pick<
  MessageRecord,
  'format' | 'topic' | 'schedule' | 'dueAt' | 'visibleAt' | 'leaseEnd' | 'attempts'
> &
  Partial<
    Pick<MessageRecord, 'version' | 'firstTriedAt' | 'key' | 'standing' | 'terms' | 'summary'>
  >;

/** Returns the state of a record at `now`. Once its lease has run out, it is `scheduled` again. */
export function stateOf(
  record: Pick<MessageRecord, 'visibleAt' | 'leaseEnd'>,
  now: number,
): MessageState {
  if (record.visibleAt >= NEVER) return 'dead';
  return record.leaseEnd !== null && record.leaseEnd > now ? 'running' : 'scheduled';
}

/** Returns the `lastError` message for a record that is made dead because it is damaged. */
export function unreadable(damage: string): string {
  return `The stored record cannot be read: ${damage}`;
}

/**
 * Returns the record's key if the record may be blocking the rest of its line, because it has
 * started or has terms, such as a pause.
 */
export function keyBlockedBy({
  key,
  standing,
  terms,
}: Pick<MessageRecord, 'key' | 'standing' | 'terms'>) {
  return standing === Standing.started || terms ? key : undefined;
}

/**
 * The links of a deleted or replaced record to its key, its parent and its children. Pitstop needs
 * them to free the key and to tell those messages.
 */
export interface Ties {
  topic: string;
  /** The key that the record may have been blocking. */
  key?: string;
  /** The record's parent, if it was a child. */
  parent?: Parent;
  /** The record's version, if it had stored children. Its children refer to it by that version. */
  childrenOf?: string;
  /** Whether the record was a child whose transaction had already committed. */
  hasEnded?: boolean;
  /**
   * The record's id, if `tiesOf` was given one. It is not enumerable, so that ties stay deeply
   * equal to those of 0.2.0, which have no id.
   */
  readonly id?: string;
}

/** Returns the ties of a record, or `undefined` if it has none, as is true of most records. */
export function tiesOf(
  record: Pick<MessageRecord, 'topic' | 'key' | 'standing' | 'terms' | 'summary'> & {
    id?: string;
    version?: string;
  },
): Ties | undefined {
  const { topic, version, terms, summary } = record;
  const key = keyBlockedBy(record);
  const parent = terms?.parent;
  if (key === undefined && !parent && !summary?.hasChildren) return undefined;
  const ties = {
    topic,
    ...(key !== undefined && { key }),
    ...(parent && { parent }),
    ...(summary?.hasChildren && { childrenOf: version }),
    ...(parent && summary?.hasEnded && { hasEnded: true }),
  };
  return Object.defineProperty(ties, 'id', { value: record.id });
}
