import type { MessageId } from '../core/message/id.js';
import type { Topic } from '../core/message/topic.js';
import type { RetryOptions, RetryPolicy } from '../core/retry.js';
import type { MissedPolicy } from '../core/schedule/schedule.js';
import type { TimingOptions } from '../core/schedule/timing.js';
import type { TermOptions } from '../core/terms/terms.js';
import type { Priority } from '../storage/formats.js';
import type { MessageState } from '../storage/record.js';
import type { StepsOfMessage } from './journal.types.js';

export interface SessionOptions {
  /**
   * A MongoDB session or a `pg` client: the write commits or rolls back with its transaction. The
   * default is that of Mongoose's `transactionAsyncLocalStorage`, if any. `null` keeps it out of
   * that one.
   */
  session?: object | null;
}

export interface MessageOptions<T extends object = object> extends TimingOptions, TermOptions {
  /** Names the message, and leaves it exactly as it is given. Default: its own `id`, or a new one. */
  id?: MessageId;
  /** Default: `'default'`. */
  topic?: string | Topic<T>;
  /** What to do when the id is stored already. Default: `'replace'`. */
  ifExists?: 'replace' | 'keep';
  /** How often and how soon it comes again. Default: the handler's. */
  retry?: RetryOptions;
  /**
   * Messages of one topic and key run one at a time, in order, across all processes. Default:
   * none.
   */
  key?: MessageId;
  /** Among a topic's due messages, the higher goes first. Default: `'normal'`. */
  priority?: Priority;
}

export interface StoreOptions<T extends object = object>
  extends MessageOptions<T>, SessionOptions {}

/** Any object; on a typed topic, one of its type. */
export type Message<T extends object = object> = [keyof T] extends [never]
  ? object
  : T & { id?: MessageId };

export interface StoreEntry<T extends object = object> extends MessageOptions<T> {
  message: Message<NoInfer<T>>;
}

export interface StoreResult {
  id: string;
  /** `null` for a schedule with no occurrence left: nothing was stored. */
  dueAt: Date | null;
  /** Whether nothing was stored, because of `ifExists: 'keep'` or `oncePer`. */
  kept: boolean;
}

export interface StoredMessage<T = Record<string, unknown>> {
  id: string;
  topic: string;
  /** Empty when the stored payload cannot be read. */
  message: T;
  state: MessageState;
  /** The planned time. Retries do not change it. */
  dueAt: Date;
  /** When a scheduled message is next tried: `dueAt`, or later by a retry, `jitter` or `window`. None while it is paused. */
  nextAttemptAt: Date | null;
  attempts: number;
  lastError: { message: string; stack?: string; at: Date } | null;
  schedule: StoredSchedule | null;
  /** On a dead occurrence: the id of the schedule that it came from. */
  scheduleId: string | null;
  /** What the message itself sets, in milliseconds. */
  retry: Partial<RetryPolicy> | null;
  key: string | null;
  priority: Priority;
  /** The name of the worker that holds it, while it is running. */
  worker: string | null;
  /** Only while this one message is paused. */
  paused?: boolean;
  // Each of these is there only if the message sets it. Lengths are in milliseconds.
  jitter?: number;
  window?: { from: string; to: string; days: string; timeZone: string };
  expiresAfter?: number;
  maxWait?: number;
  /** When its `oncePer` runs out. */
  markedUntil?: Date;
}

/** Why a message that is due waits. For a key, `id` is the message at the front of its line. */
export type BlockedBy =
  | { reason: 'key'; id: string }
  | { reason: 'pause' }
  | { reason: 'limit' }
  | { reason: 'hold' }
  | { reason: 'batch' };

export interface MessageDetails<T = Record<string, unknown>>
  extends StoredMessage<T>, StepsOfMessage {
  blockedBy: BlockedBy | null;
  /** On a child: the id of the message that waits for it. */
  parentId: string | null;
}

/** One message or schedule. */
export interface IdTarget {
  id: MessageId;
}

/** One key of one topic. */
export interface KeyTarget {
  topic: string | Topic;
  key: MessageId;
}

export interface StoredSchedule {
  /** In words that `store` accepts, such as `'1 month'` or `'1 hour 30 minutes'`. */
  every: string | null;
  cron: string | null;
  /** Only for such a schedule: its DTSTART, RRULE and EXDATE lines, in one spelling. */
  rrule?: string;
  timeZone: string;
  start: Date | null;
  /** Where it counts from: `start`, or else when it was first stored. */
  anchor: Date;
  end: Date | null;
  limit: number | null;
  /** Occurrences left under `limit`, the one at `dueAt` included. */
  remaining: number | null;
  missed: MissedPolicy;
  /** The latest move, by `reschedule` or `runNow`: `to` stands for the occurrences up to `from`. */
  moved?: { from: Date; to: Date };
  /** Occurrences that were delivered ahead of their time, before the schedule was edited. */
  served?: Date[];
}

export interface MessageFilter {
  /** Default: every topic. */
  topic?: string | Topic;
  state?: MessageState;
  /** What the id begins with. Default: any id. */
  idPrefix?: string;
  /** Default: any key, or none. */
  key?: MessageId;
  /** Default: every priority. */
  priority?: Priority;
}

export interface DeadFilter extends MessageFilter {
  id?: MessageId;
  state?: 'dead';
}

export interface ListOptions extends Omit<MessageFilter, 'state'> {
  /** `'overdue'` and `'retrying'` are parts of `'scheduled'`. Default: every state. */
  state?: MessageState | 'overdue' | 'retrying';
  /** `true` gives only schedules, and `false` only one-offs. Default: both. */
  recurring?: boolean;
  /** Up to 1,000. Default: 50. */
  limit?: number;
  /** From the page before. Default: the first page. */
  cursor?: string | null;
}

export interface MessagePage {
  items: StoredMessage[];
  /** `null` on the last page. */
  cursor: string | null;
}

export interface TopicStats {
  topic: string;
  /** Waiting, the overdue included. */
  scheduled: number;
  overdue: number;
  running: number;
  dead: number;
  oldestOverdueAt: Date | null;
  paused: boolean;
  /** Only for a topic that has been delivered with `perTopic`, or is held. */
  limits?: LimitUsage;
}

/** The limits that a topic was last delivered with. `used` counts what processes have reserved too. */
export interface LimitUsage {
  concurrency: { max: number; used: number } | null;
  /** `per` is in milliseconds. */
  rate: { max: number; per: number; used: number } | null;
  /** The end of a snooze that holds the whole topic. */
  heldUntil: Date | null;
}

export interface PitstopStats {
  /** When this was counted, by the database's clock. */
  at: Date;
  /** In order of name. */
  topics: TopicStats[];
}

export interface ForecastOptions {
  /** Default: every topic. */
  topic?: string | Topic;
  /** The length of one step: a duration of fixed length. */
  step: number | string;
  /** Up to 1,000. */
  steps: number;
}

/** How many messages fall due in the step that begins at `from`. A schedule counts once. */
export interface ForecastStep {
  from: Date;
  count: number;
}
