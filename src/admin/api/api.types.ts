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
  blockedBy: { reason: 'key'; id: string } | { reason: 'pause' } | { reason: 'limit' } | null;
}

export interface ApiError {
  statusCode: number;
  message: string;
}
