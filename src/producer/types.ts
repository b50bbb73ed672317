import type { HeadersInput, MessageHeaders } from '../core/message/headers.js';
import type { MessageId } from '../core/message/id.js';
import type { Topic } from '../core/message/topic.js';
import type { RetryOptions, RetryPolicy } from '../core/retry.js';
import type { MissedPolicy } from '../core/schedule/schedule.js';
import type { TimingOptions } from '../core/schedule/timing.js';
import type { TermOptions } from '../core/terms/terms.js';
import type { Priority } from '../storage/formats.js';
import type { MessageState } from '../storage/record.js';
import type { StepsOfMessage } from './journal.types.js';
import type { WaitReason } from './wait-reason.js';

/** The option that makes a call part of your own transaction. */
export interface SessionOptions {
  /**
   * A MongoDB session, a `pg` client, a transaction of TypeORM, Prisma, Drizzle or Kysely, or a
   * `sqlSession`. The write then commits or rolls back with that transaction. Default: that of
   * `transactions.current` or of Mongoose's `transactionAsyncLocalStorage`, if there is one. Pass
   * `null` to write outside it.
   */
  session?: object | null;
}

/** The options of one message: when it is due, and how it is stored and delivered. */
export interface MessageOptions<T extends object = object> extends TimingOptions, TermOptions {
  /**
   * The id to store the message under. With this option the payload is stored exactly as given.
   * Default: the payload's own `id`, or else a generated one.
   */
  id?: MessageId;
  /** The topic whose handlers receive the message. Default: `'default'`. */
  topic?: string | Topic<T>;
  /** Whether to replace or keep a message that already has this id. Default: `'replace'`. */
  ifExists?: 'replace' | 'keep';
  /** How often and how soon the message is retried after a failure. Default: the handler's. */
  retry?: RetryOptions;
  /**
   * Messages with the same topic and key run one at a time and in order, across all processes.
   * Default: none.
   */
  key?: MessageId;
  /** Of a topic's due messages, those with a higher priority run first. Default: `'normal'`. */
  priority?: Priority;
  /**
   * Values to store beside the payload. They add to those of `context.capture`, and win over them.
   * Default: none.
   */
  headers?: HeadersInput;
  /**
   * Up to 8 labels, each with the form of an id, by which `list`, `history` and `purge` find the
   * message and all that stems from it. Default: none.
   */
  tags?: readonly MessageId[];
}

/** The options of `store`. */
export interface StoreOptions<T extends object = object>
  extends MessageOptions<T>, SessionOptions {}

/**
 * The options `O`, into which the `schedule` of a stored message may have been spread, as in
 * `{ id, topic, ...stored.schedule }`.
 */
export type WithStoredSchedule<O> = Omit<O, 'every' | 'cron' | 'limit'> & {
  every?: TimingOptions['every'] | null;
  cron?: string | null;
  limit?: number | null;
};

/** The payload of a message: any object, or on a typed topic an object of the topic's type. */
export type Message<T extends object = object> = [keyof T] extends [never]
  ? object
  : T & { id?: MessageId };

/** One entry of `storeMany`: a message together with its options. */
export interface StoreEntry<T extends object = object> extends MessageOptions<T> {
  message: Message<NoInfer<T>>;
}

/**
 * The payload types of a list of entries, which the compiler infers from each entry's topic. The
 * `[]` makes it infer a tuple, with a type for each entry.
 */
export type PayloadList = readonly unknown[] | [];

/**
 * A payload of a typed topic as it is read back: plain data with an `id`, and not an instance of
 * the topic's class.
 */
export type StoredPayload<T> = [keyof T] extends [never]
  ? UntypedPayload<T>
  : { [Field in keyof T]: T[Field] } & { id?: MessageId };

/** A union whose members have no field in common has no keys either, but is not untyped. */
type UntypedPayload<T> = object extends T ? Record<string, unknown> : { [F in keyof T]: T[F] };

/** The result of storing one message. */
export interface StoreResult {
  id: string;
  /**
   * The planned time of the message. `null` means a schedule with no occurrence left, which is not
   * stored.
   */
  dueAt: Date | null;
  /** `true` if this call stored nothing, because of `ifExists: 'keep'` or `oncePer`. */
  kept: boolean;
}

/** A stored message or schedule, as `list` returns it. */
export interface StoredMessage<T = Record<string, unknown>> {
  id: string;
  topic: string;
  /** The payload. It is an empty object if the stored payload cannot be read. */
  message: T;
  state: MessageState;
  /** The planned time. Retries do not change it. */
  dueAt: Date;
  /**
   * When the message is next tried: usually at `dueAt`, or later because of a retry, `jitter` or
   * `window`. It is `null` while the message is running, dead or itself paused.
   */
  nextAttemptAt: Date | null;
  attempts: number;
  lastError: { message: string; stack?: string; at: Date } | null;
  schedule: StoredSchedule | null;
  /** If this is a dead occurrence of a schedule, the id of that schedule. */
  scheduleId: string | null;
  /** The retry options that were stored with the message, with durations in milliseconds. */
  retry: Partial<RetryPolicy> | null;
  key: string | null;
  priority: Priority;
  /** The name of the worker that is running the message, or `null`. */
  worker: string | null;
  /** The release of that worker. Present only if it has one. */
  release?: string;
  /** Present only if that worker is gone: when its lease ends, unless `reclaim` ends it first. */
  strandedUntil?: Date;
  /** Present only if the message has headers. */
  headers?: MessageHeaders;
  /** Present only if the message has tags. */
  tags?: string[];
  /** Present only on a subscriber's copy: the id of the message that it was made from. */
  originalId?: string;
  /** Present only while this message itself is paused, by `pause({ id })`. */
  paused?: boolean;
  // The fields below are present only if the message was stored with that option. Durations are in
  // milliseconds.
  jitter?: number;
  window?: { from: string; to: string; days: string; timeZone: string };
  expiresAfter?: number;
  maxWait?: number;
  keepResult?: number;
  /** When the message's `oncePer` period ends. */
  markedUntil?: Date;
}

/**
 * The reason why a due message has not started.
 *
 * `key`: it waits for another message with its key, and `id` is the first message in that line.
 * `pause`: it is paused, by itself or with its key or topic. `limit`: a limit of its topic, or
 * the rate of its key, is reached. `hold`: a snooze has stopped the whole topic. `batch`: its batch
 * is still filling.
 */
export type BlockedBy =
  | { reason: 'key'; id: string }
  | { reason: 'pause' }
  | { reason: 'limit' }
  | { reason: 'hold' }
  | { reason: 'batch' };

/** A stored message with its steps and the reason why it waits, as `get` returns it. */
export interface MessageDetails<T = Record<string, unknown>>
  extends StoredMessage<T>, StepsOfMessage {
  /** Why the message has not started although it is due, or `null`. */
  blockedBy: BlockedBy | null;
  /**
   * All that the message waits for, due or not. Present, and never empty, while it is scheduled.
   */
  waitsFor?: WaitReason[];
  /** If this message was stored by `children`, the id of the parent that waits for it. */
  parentId: string | null;
}

/** Selects one message or schedule, for `pause` and `resume`. */
export interface IdTarget {
  id: MessageId;
}

/** Selects one key of one topic, for `pause` and `resume`. */
export interface KeyTarget {
  topic: string | Topic;
  key: MessageId;
}

/** The schedule of a recurring message. */
export interface StoredSchedule {
  /** The interval, as text that `store` accepts, such as `'1 month'` or `'1 hour 30 minutes'`. */
  every: string | null;
  cron: string | null;
  /** Present only for an `rrule` schedule: its DTSTART, RRULE and EXDATE lines, normalised. */
  rrule?: string;
  timeZone: string;
  start: Date | null;
  /** The time that the schedule counts from: `start`, or else when it was first stored. */
  anchor: Date;
  end: Date | null;
  limit: number | null;
  /** How many occurrences `limit` still allows, including the one at `dueAt`. */
  remaining: number | null;
  missed: MissedPolicy;
  /**
   * The latest move by `reschedule` or `runNow`. One run at `to` replaces the occurrences up to and
   * including `from`. After `runNow`, `to` is the planned occurrence that follows the added run.
   */
  moved?: { from: Date; to: Date };
  /** Occurrences that were delivered ahead of their time, before the schedule was edited. */
  served?: Date[];
}

/** Selects messages. A message must match every field that is given. */
export interface MessageFilter {
  /** Default: every topic. */
  topic?: string | Topic;
  state?: MessageState;
  /** Matches the ids that begin with this text. Default: any id. */
  idPrefix?: string;
  /** Matches the messages with this key. Default: all messages, with or without a key. */
  key?: MessageId;
  /** Matches the messages that have this tag. Default: all messages, with or without tags. */
  tag?: MessageId;
  /** Default: every priority. */
  priority?: Priority;
}

/** Selects the dead messages that `retryDead` retries. */
export interface DeadFilter extends MessageFilter {
  id?: MessageId;
  state?: 'dead';
}

/** The filter and the paging options of `list`. */
export interface ListOptions extends Omit<MessageFilter, 'state'> {
  /** `'overdue'` and `'retrying'` are subsets of `'scheduled'`. Default: every state. */
  state?: MessageState | 'overdue' | 'retrying';
  /** `true` lists only schedules, and `false` only one-off messages. Default: both. */
  recurring?: boolean;
  /** The most messages on one page, up to 1,000. Default: 50. */
  limit?: number;
  /** The `cursor` of the previous page. Default: the first page. */
  cursor?: string | null;
}

/** One page of the results of `list`. */
export interface MessagePage<T = Record<string, unknown>> {
  items: StoredMessage<T>[];
  /** Pass this to `list` to get the next page. It is `null` on the last page. */
  cursor: string | null;
}

/** The number of messages of one topic in each state. */
export interface TopicStats {
  topic: string;
  /** The messages that are waiting to run, including the overdue ones. */
  scheduled: number;
  overdue: number;
  /**
   * An estimate of the overdue messages that would start now if a slot were free. Those behind a
   * pause, a hold, a key, a limit or a filling batch are not ready. Scale workers by this number.
   */
  ready: number;
  /**
   * The scheduled messages that have failed before. It is absent while the database has no index
   * of them, which MongoDB builds at the first use of the dashboard.
   */
  retrying?: number;
  running: number;
  dead: number;
  oldestOverdueAt: Date | null;
  paused: boolean;
  /** Present only if the topic has been delivered with `perTopic`, is overridden, or is held. */
  limits?: LimitUsage;
}

/**
 * The `perTopic` limits that a topic was last delivered with, or those of its override. `used`
 * includes the starts that processes have reserved but not yet made.
 */
export interface LimitUsage {
  concurrency: { max: number; used: number } | null;
  /** `per` is in milliseconds. */
  rate: { max: number; per: number; used: number } | null;
  /** When the snooze that holds the whole topic ends, or `null` if there is none. */
  heldUntil: Date | null;
  /** The fields that `setLimits` has given the topic, if any. They are part of the limits above. */
  override?: { concurrency?: number; rate?: { max: number; per: number } };
  /** Present if `setLimits` has given any key of the topic limits. `listLimits` returns them. */
  hasKeyOverrides?: true;
}

/** The result of `stats`. */
export interface PitstopStats {
  /** When the messages were counted, by the database's clock. */
  at: Date;
  /** The counts of each topic, sorted by topic name. */
  topics: TopicStats[];
}

/** The options of `forecast`, which counts the messages that fall due in each coming interval. */
export interface ForecastOptions {
  /** Default: every topic. */
  topic?: string | Topic;
  /** The length of each interval. It must be a duration of fixed length, such as `'1 hour'`. */
  step: number | string;
  /** The number of intervals, up to 1,000. */
  steps: number;
}

/**
 * How many messages fall due in the interval that begins at `from`. A schedule is counted once, at
 * its next occurrence.
 */
export interface ForecastStep {
  from: Date;
  count: number;
}
