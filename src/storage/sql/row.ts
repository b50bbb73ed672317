import { decodePayload, encodePayload } from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { MessageRecord, Progress } from '../record.js';
import type { Existing } from '../rules.js';
import { raw } from './sql.js';

/** All that its column holds in PostgreSQL, where one more would fail the whole claim. */
export const MAX_ATTEMPTS = 2 ** 31 - 1;

/** The columns that hold a record's `Progress`. */
export const PROGRESS_TYPES = {
  due_at: 'bigint',
  visible_at: 'bigint',
  attempts: 'bigint',
  remaining: 'bigint',
  first_tried_at: 'bigint',
  last_error: 'text',
} as const;

/** The columns that a store writes. JSON is kept as text, since `jsonb` cannot hold a NUL. */
export const STORED_TYPES = {
  id: 'text',
  format: 'bigint',
  topic: 'text',
  version: 'text',
  ...PROGRESS_TYPES,
  schedule: 'text',
  retry: 'text',
  schedule_id: 'text',
  trace: 'text',
  payload: 'bytea',
} as const;

export interface ProgressRow {
  due_at: number;
  visible_at: number;
  attempts: number;
  remaining: number | null;
  first_tried_at: number | null;
  last_error: string | null;
}

export interface StoredRow extends ProgressRow {
  id: string;
  format: number;
  topic: string;
  version: string;
  schedule: string | null;
  retry: string | null;
  schedule_id: string | null;
  trace: string | null;
  payload: Uint8Array | null;
}

export interface Row extends StoredRow {
  token: string | null;
  lease_end: number | null;
}

export type ExistingRow = Pick<
  Row,
  | 'format'
  | 'topic'
  | 'version'
  | 'schedule'
  | 'due_at'
  | 'visible_at'
  | 'lease_end'
  | 'attempts'
  | 'first_tried_at'
>;

export const PROGRESS_NAMES = Object.keys(PROGRESS_TYPES) as (keyof ProgressRow)[];
export const STORED_NAMES = Object.keys(STORED_TYPES) as (keyof StoredRow)[];

export const STORED_COLUMNS = raw(STORED_NAMES.join(', '));
export const ALL_COLUMNS = raw([...STORED_NAMES, 'token', 'lease_end'].join(', '));
export const EXISTING_COLUMNS = raw(
  'format, topic, version, schedule, due_at, visible_at, lease_end, attempts, first_tried_at',
);

export function toProgressRow(progress: Progress): ProgressRow {
  return {
    due_at: progress.dueAt,
    visible_at: progress.visibleAt,
    attempts: progress.attempts,
    remaining: progress.remaining,
    first_tried_at: progress.firstTriedAt,
    last_error: toJson(progress.lastError),
  };
}

export function toStoredRow(record: MessageRecord): StoredRow {
  return Object.assign(toProgressRow(record), {
    id: record.id,
    format: record.format,
    topic: record.topic,
    version: record.version,
    schedule: toJson(record.schedule),
    retry: toJson(record.retry),
    schedule_id: record.scheduleId,
    trace: record.trace,
    payload: record.payload && encodePayload(record.payload),
  });
}

export function toExisting(row: ExistingRow): Required<Existing> {
  return {
    format: row.format,
    topic: row.topic,
    version: row.version,
    schedule: fromJson(row.schedule) as Existing['schedule'],
    dueAt: row.due_at,
    visibleAt: numberOr(NEVER, row.visible_at),
    leaseEnd: numberOr(null, row.lease_end),
    attempts: numberOr(-1, row.attempts),
    firstTriedAt: row.first_tried_at,
  };
}

export function toRecord(row: Row): MessageRecord {
  return Object.assign(toExisting(row), {
    id: row.id,
    payload: row.payload && decodePayload(row.payload),
    retry: fromJson(row.retry) as MessageRecord['retry'],
    scheduleId: row.schedule_id,
    trace: row.trace,
    remaining: row.remaining,
    lastError: fromJson(row.last_error) as MessageRecord['lastError'],
    token: row.token,
  });
}

/** A row that was read just before `claim` leased it, as it is afterwards. */
export function toClaimed(row: Row, token: string, leaseEnd: number): MessageRecord {
  const record = toRecord(row);
  const attempts = Math.min(MAX_ATTEMPTS, record.attempts + 1);
  return Object.assign(record, { token, leaseEnd, visibleAt: leaseEnd, attempts });
}

/** SQLite lets any value into any column, and sorts text after every number. */
function numberOr<T>(otherwise: T, value: unknown): number | T {
  return typeof value === 'number' ? value : otherwise;
}

function toJson(value: object | null): string | null {
  return value === null ? null : JSON.stringify(value);
}

/** Damaged text is handed up as it is: the engine sets that record aside, and the batch goes on. */
function fromJson(text: string | null): unknown {
  try {
    return text === null ? null : JSON.parse(text);
  } catch {
    return text;
  }
}
