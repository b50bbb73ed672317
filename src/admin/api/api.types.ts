// What the JSON API sends. The page is compiled against this file too, so it imports nothing.
// Times are ISO text in UTC.

export interface ApiTopic {
  topic: string;
  /** Waiting, the overdue included. */
  scheduled: number;
  overdue: number;
  running: number;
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
}

export interface ApiStats {
  /** When this was counted, by the database's clock. */
  at: string;
  /** Milliseconds since then. */
  age: number;
  readOnly: boolean;
  topics: ApiTopic[];
  /** Those that have history, and no stored message. */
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
  /** Only while this one message is paused. */
  paused?: boolean;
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

/** Has the shape of a payload, but holds only the names of the types that JSON lacks. */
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
  /** The payload. A value that JSON lacks is text here, and `types` says what it is. */
  message: Record<string, unknown>;
  types: PayloadTypes;
  lastError: { message: string; stack?: string; at: string } | null;
  /** What the message itself sets. `null` attempts means no limit. */
  retry: { attempts?: number | null; delay?: number; maxDelay?: number; delays?: number[] } | null;
  // Each of these is there only if the message sets it. Lengths are in milliseconds.
  jitter?: number;
  window?: { from: string; to: string; days: string; timeZone: string };
  expiresAfter?: number;
  maxWait?: number;
  markedUntil?: string;
  /** Of a schedule: `dueAt` and the occurrences after it, five at most. */
  upcoming: string[];
  /** Why it waits, if it is due. */
  blockedBy:
    { reason: 'key'; id: string } | { reason: 'pause' | 'limit' | 'hold' | 'batch' } | null;
  /** All that it waits for, whether it is due or not. */
  waitsFor: WaitReason[];
  /** That of its `worker`. */
  release: string | null;
  parentId: string | null;
  /** Of a message with steps. */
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
  /** By `jitter` or a snooze. */
  | 'delay'
  /** A `sleep`, a `waitFor` or `children`. */
  | 'steps'
  /** No live worker takes its topic. */
  | 'worker';

/** Any value that a payload can hold. `types` is as for a payload, or the name of the value's own. */
export interface ApiValue {
  value: unknown;
  types?: PayloadTypes[string];
}

/** `isOpen` marks the wait that the message is in. */
export type ApiTimelineEntry = { name: string; at: string } & (
  | { kind: 'step'; result: ApiValue | null }
  | { kind: 'notice'; value: ApiValue | null; takenBy: string | null }
  | ({ endedAt: string | null; isOpen: boolean } & (
      | { kind: 'sleep'; until: string }
      | { kind: 'waitFor'; until: string; notices: string[] }
      | { kind: 'children'; count: number; acked: number; failed: number; idPrefix: string }
    ))
);

export type Outcome = 'acked' | 'nacked' | 'snoozed' | 'dead' | 'expired';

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
}

export interface ApiHistoryPage {
  items: ApiAttempt[];
  cursor: string | null;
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
    /** Of first attempts. */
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
    running: number;
  }[];
}

export interface ApiScheduleRow extends ApiRow {
  /** With no history, only a failure is known. */
  last: { outcome: Outcome; at: string; error: string | null } | null;
  undeclared: boolean;
}

export interface ApiSchedulePage {
  items: ApiScheduleRow[];
  cursor: string | null;
}

/** Something that needs a person. */
export type ApiConcern = { topic: string } & (
  | { kind: 'failing'; id: string; error: string; at: string }
  | { kind: 'undeclared'; id: string }
  | { kind: 'overdue' | 'unattended'; count: number; since: string; paused: boolean }
  /** Those that died in the last 24 hours, and the latest of them. */
  | { kind: 'dead'; count: number; error: string; at: string }
);

export interface ApiAttention {
  items: ApiConcern[];
}

export interface ApiDeadGroups {
  /** Milliseconds since this was counted. */
  age: number;
  /** Whether there are more than the 20,000 messages that were looked at, or the 200 groups that are given. */
  partial: boolean;
  /** The group with the newest message comes first. */
  items: {
    /** Names it in other requests. */
    group: string;
    /** The error, with `#` for each id and number. */
    error: string;
    count: number;
    topics: string[];
    newestAt: string;
  }[];
}

export interface ApiDeadChange {
  count: number;
  /** If it stopped at its `limit`: give this to go on. */
  cursor: string | null;
}

export interface ApiError {
  statusCode: number;
  message: string;
}
