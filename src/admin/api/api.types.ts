// The responses of the JSON API. The page is compiled against this file too, so it imports nothing.
// Times are ISO 8601 text in UTC.

export interface ApiAccess {
  readOnly: boolean;
}

export interface ApiTopic {
  topic: string;
  /** The messages that are waiting, including the overdue ones. */
  scheduled: number;
  overdue: number;
  /** The overdue messages that wait only for a free slot. */
  ready?: number;
  /** The scheduled messages whose latest attempt has failed. */
  retrying?: number;
  running: number;
  /** How many of the running messages are held by workers that are gone. Only if there are any. */
  stranded?: number;
  dead: number;
  oldestOverdueAt: string | null;
  paused: boolean;
  /** Only for a topic that has been delivered with limits, or is held. */
  limits?: ApiLimits;
}

export interface ApiLimits {
  concurrency: { max: number; used: number } | null;
  /** `per` is in milliseconds. */
  rate: { max: number; per: number; used: number } | null;
  heldUntil: string | null;
  /** The part of these limits that comes from an override of the topic. */
  override?: ApiOverride['limits'];
  /** Whether any key of the topic has an override. */
  hasKeyOverrides?: boolean;
}

/** The limits that are set at run time for a topic, or for one `key` of it. */
export interface ApiOverride {
  topic: string;
  key: string | null;
  /** `per` is in milliseconds. */
  limits: { concurrency?: number; rate?: { max: number; per: number } };
  setAt: string;
}

export interface ApiOverridePage {
  items: ApiOverride[];
  cursor: string | null;
}

export interface ApiPausedKeys {
  items: { topic: string; key: string }[];
  /** Whether there are more. At most 1,000 keys of all topics together are read. */
  partial: boolean;
}

export interface ApiSubscription {
  topic: string;
  subscriber: string;
  /** The topic in which the subscriber gets its copies. */
  copyTopic: string;
  /** Whether a live worker has this subscriber. */
  isDeclared: boolean;
}

export interface ApiSubscriptions {
  items: ApiSubscription[];
}

export interface ApiStats {
  /** When this was counted, by the database's clock. */
  at: string;
  /** Milliseconds since then. */
  age: number;
  readOnly: boolean;
  topics: ApiTopic[];
  /** The topics that have history but no stored message. */
  pastTopics: string[];
}

export type ForecastRange = 'hour' | 'day' | 'month';

export interface ApiForecast {
  /** Milliseconds since this was counted. */
  age: number;
  /** The length of one step, in milliseconds. */
  step: number;
  steps: { from: string; count: number }[];
}

export interface ApiSchedule {
  every: string | null;
  cron: string | null;
  rrule?: string;
  timeZone: string;
  start: string | null;
  end: string | null;
  limit: number | null;
  remaining: number | null;
  missed: 'once' | 'all' | 'skip';
}

interface MessageFacts {
  id: string;
  topic: string;
  state: 'scheduled' | 'running' | 'dead';
  dueAt: string;
  nextAttemptAt: string | null;
  attempts: number;
  schedule: ApiSchedule | null;
  scheduleId: string | null;
  key: string | null;
  priority: 'high' | 'normal' | 'low';
  /** The name of the worker that holds it, while it is running. */
  worker: string | null;
  /** Only if that worker is gone: when its lease ends, and the message is due again. */
  strandedUntil?: string;
  /** Only while this one message is paused. */
  paused?: boolean;
  /** Only if it has any. */
  tags?: string[];
  /** Only on a subscriber's copy: the id of the message that it was made from. */
  originalId?: string;
}

/** A message in a list: small, however large its payload and its error are. */
export interface ApiRow extends MessageFacts {
  /** The start of the payload, on one line. */
  preview: string;
  lastError: { message: string; at: string } | null;
}

export interface ApiMessagePage {
  items: ApiRow[];
  cursor: string | null;
}

/** Mirrors the structure of a payload, with the type's name for each value that JSON lacks. */
export interface PayloadTypes {
  [key: string]:
    | PayloadTypes
    | 'Date'
    | 'Buffer'
    | 'bigint'
    | 'ObjectId'
    | 'Decimal128'
    /** `NaN` or an infinity. */
    | 'number';
}

export interface ApiMessage extends MessageFacts {
  /**
   * The payload, or whatever `redact` gives for it. A value that JSON lacks is text here, and
   * `types` says what it is.
   */
  message: Record<string, unknown>;
  types: PayloadTypes;
  /** Only if the message has any. */
  headers?: Record<string, string | number | boolean>;
  lastError: { message: string; stack?: string; at: string } | null;
  /** The retry settings of the message itself. An `attempts` of `null` means no limit. */
  retry: { attempts?: number | null; delay?: number; maxDelay?: number; delays?: number[] } | null;
  // Each of these is there only if the message sets it. Lengths are in milliseconds.
  jitter?: number;
  window?: { from: string; to: string; days: string; timeZone: string };
  expiresAfter?: number;
  maxWait?: number;
  keepResult?: number;
  markedUntil?: string;
  /** For a schedule: `dueAt` and the occurrences after it, five at most. */
  upcoming: string[];
  /** The reason why the message has not started, if it is due. */
  blockedBy:
    { reason: 'key'; id: string } | { reason: 'pause' | 'limit' | 'hold' | 'batch' } | null;
  /** Everything that the message waits for, whether it is due or not. */
  waitsFor: WaitReason[];
  /** The release that its `worker` runs. */
  release: string | null;
  parentId: string | null;
  /** Whether it has used steps, or this process has a handler with steps for its topic. */
  hasSteps: boolean;
  /** Whether `cancel` has been called for it. */
  cancelled: boolean;
  /** Whether its undos have begun. No step of it runs after that. */
  undoing: boolean;
  /** Empty unless the message has steps. */
  timeline: ApiTimelineEntry[];
  progress: ApiValue | null;
}

export type WaitReason =
  | 'key'
  | 'limit'
  | 'hold'
  | 'batch'
  | 'pause'
  | 'window'
  | 'retry'
  /** Its due time is still to come. */
  | 'time'
  /** It is delayed by `jitter` or a snooze, or was moved after it had been tried. */
  | 'delay'
  /** A `sleep`, a `waitFor` or `children`. */
  | 'steps'
  /** The next try of a step. The failure with `isPending` in the timeline says which. */
  | 'stepRetry'
  /** The next try of an undo. */
  | 'undoRetry'
  /** No live worker handles its topic. */
  | 'worker'
  /** It is due, and waits for nothing but a free slot in a worker. */
  | 'slot';

/** What would follow from a run, a retry or a reschedule of a message. */
export interface ApiOutlook extends Pick<ApiMessage, 'blockedBy' | 'waitsFor'> {
  /** Whether a worker would drop it, because of `expiresAfter`. The change is then refused. */
  expires: boolean;
  /** The wait that the message is in. If the change `ends` a `waitFor`, that wait times out. */
  openWait: { kind: 'sleep' | 'waitFor' | 'children'; name: string; ends: boolean } | null;
}

/**
 * Any value that a payload can contain. `types` is as for a payload, or is the name of a type if
 * JSON lacks the value itself.
 */
export interface ApiValue {
  value: unknown;
  types?: PayloadTypes[string];
}

type WaitEnd = 'time' | 'notice' | 'timeout' | 'children' | 'runNow';

/** A failed try of a step or, with `isUndo`, of its undo. */
interface ApiFailedTry {
  attempt: number;
  error: { message: string };
  /** When the next try was due, or `null` if this was the last. */
  retryAt: string | null;
  /** Whether that next try is still to come, or is running. */
  isPending: boolean;
  isUndo: boolean;
  /** Whether a throw of the handler or a retry of the dead message has let it run again. */
  isForgotten: boolean;
  /**
   * How many failures of the same step or undo are left out before this one. A timeline has only
   * the first and the latest four of each.
   */
  omitted: number;
}

/** `isOpen` is true for the wait that the message is currently in. */
export type ApiTimelineEntry = { name: string; at: string } & (
  | { kind: 'step'; result: ApiValue | null }
  | { kind: 'notice'; value: ApiValue | null; takenBy: string | null }
  | ({ kind: 'failure' } & ApiFailedTry)
  /** `cancel` was called. `name` is empty. */
  | { kind: 'cancel' }
  /** The message was about to die of `error`, so its undos began. `name` is empty. */
  | { kind: 'undoing'; error: { message: string } }
  /** The undo of the step with this name has finished. */
  | { kind: 'undo' }
  | ({ endedAt: string | null; endedBy: WaitEnd | null; isOpen: boolean } & (
      | { kind: 'sleep'; until: string }
      | { kind: 'waitFor'; until: string; notices: string[] }
      | { kind: 'children'; count: number; acked: number; failed: number; idPrefix: string }
    ))
);

/** How a message with `keepResult` has ended. */
export interface ApiResult {
  topic: string;
  outcome: 'pending' | 'acked' | 'dead' | 'expired' | 'removed';
  result: ApiValue | null;
  /** Why the result was not kept, if it was not. */
  resultOmitted?: string;
  error: { message: string } | null;
}

export type Outcome = 'acked' | 'nacked' | 'snoozed' | 'dead' | 'expired' | 'cancelled';

/** One row of history. */
export interface ApiAttempt {
  id: string;
  topic: string;
  key: string | null;
  dueAt: string;
  startedAt: string;
  /** In milliseconds. */
  duration: number;
  attempt: number;
  deliveryKey: string;
  worker: string;
  release: string | null;
  outcome: Outcome;
  error: { message: string; stack?: string } | null;
  result: ApiValue | null;
  /** The start of the result, or else of the payload, on one line. */
  preview: string;
  /** The payload, and the error's `stack`, come only when one `id` is asked for. */
  message?: ApiValue;
  /** Only if the message had any, and only when one `id` is asked for. */
  headers?: ApiMessage['headers'];
  /** Only on the last row of a message with steps, and only when one `id` is asked for. */
  timeline?: ApiTimelineEntry[];
  /** Only on the rows of a child. */
  parentId?: string;
  /** Only on the rows of a subscriber's copy. `id` is then that of the original. */
  copyId?: string;
  tags?: string[];
  /** Why the row has no result, although the handler returned one. */
  resultOmitted?: string;
}

export interface ApiHistoryPage {
  items: ApiAttempt[];
  cursor: string | null;
  /** Only with `search`: whether it was taken as a whole id, and not as the start of one. */
  isExact?: boolean;
}

/** In milliseconds. */
export interface ApiPercentiles {
  p50: number;
  p99: number;
}

export interface ApiTrend {
  /** Milliseconds since this was counted. */
  age: number;
  /** The length of one step, in milliseconds. */
  step: number;
  steps: {
    from: string;
    acked: number;
    /** Nacked, dead or expired. */
    failed: number;
    cancelled: number;
    /** Measured on first attempts only. */
    lateness: ApiPercentiles | null;
    duration: ApiPercentiles | null;
  }[];
}

export interface ApiWorkers {
  items: {
    name: string;
    release: string | null;
    startedAt: string;
    seenAt: string;
    topics: string[];
    schedules: string[];
    /** The topics in which its subscribers get their copies. */
    subscriptions?: string[];
    running: number;
  }[];
  gone: ApiGoneWorker[];
}

/** A worker that is no longer live, and the running messages that are still leased to it. */
export interface ApiGoneWorker {
  worker: string;
  seenAt: string;
  topics: string[];
  count: number;
  /** When the last of those leases ends, unless they are reclaimed. */
  until: string;
}

export interface ApiScheduleRow extends ApiRow {
  /** The latest outcome. Without history, it is known only if it was a failure. */
  last: { outcome: Outcome; at: string; error: string | null } | null;
  undeclared: boolean;
  waitsFor: WaitReason[];
}

export interface ApiSchedulePage {
  items: ApiScheduleRow[];
  cursor: string | null;
}

/** A problem that needs an operator's attention. */
export type ApiConcern = { topic: string } & (
  | { kind: 'failing'; id: string; error: string; at: string }
  /** A schedule, or else a subscription. The `id` of that is the topic of its copies. */
  | { kind: 'undeclared'; id: string; subscriber?: string }
  /** `waitsFor` is that of the oldest of the `count` messages. */
  | {
      kind: 'overdue' | 'unattended';
      count: number;
      since: string;
      paused: boolean;
      waitsFor: WaitReason[];
    }
  /** `topic` is the first of the worker's `topics`. */
  | ({ kind: 'gone' } & ApiGoneWorker)
  /** `error` is that of the message that is tried next. */
  | { kind: 'retrying'; count: number; error: string }
  /** Messages that await the next try of a step or an undo. `id` and `error` are from one. */
  | { kind: 'stepRetrying'; count: number; partial: boolean; id: string; error: string }
  /**
   * `count` messages died in the last 24 hours, or more if it is `partial`. `error` and `at` are
   * from the latest of them.
   */
  | { kind: 'dead'; count: number; error: string; at: string; partial?: boolean }
);

export interface ApiAttention {
  /** The worst comes first. */
  items: ApiConcern[];
}

export interface ApiDeadGroups {
  /** Milliseconds since this was counted. */
  age: number;
  /**
   * Whether the result is incomplete. At most 20,000 messages are read, and 200 groups returned.
   */
  partial: boolean;
  /** The largest group comes first. */
  items: {
    /** The id of the group, for use in other requests. */
    group: string;
    /** The error, with `#` for each id, number and name. */
    error: string;
    count: number;
    topics: string[];
    /** When the first and the last of the counted messages died. */
    oldestAt: string;
    newestAt: string;
  }[];
}

export interface ApiDeadChange {
  count: number;
  /** How many messages a retry has left dead, because they have expired. Only if there are any. */
  expired?: number;
  /** Set if the change stopped at its `limit`. Send it with the next request to continue. */
  cursor: string | null;
}

export interface ApiError {
  statusCode: number;
  message: string;
}
