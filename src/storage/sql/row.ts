import {
  decodeAll,
  decodePayload,
  encodeAll,
  encodePayload,
  type Payload,
} from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Terms } from '../../core/terms/terms.js';
import { toOutline, type Amendment, type Freed, type Outline, type Taking } from '../extension.js';
import { Format, FORMAT, KEYED_FORMATS } from '../formats.js';
import type { Entry, Summary } from '../journal.js';
import { tiesOf, type MessageRecord, type Progress } from '../record.js';
import { leaseEndOf, type Existing } from '../rules.js';
import { raw, sql, type Sql } from './sql.js';
import { hasTags } from './tags.js';

/** The largest value of PostgreSQL's `integer`. Counting past it would fail the whole claim. */
export const MAX_ATTEMPTS = 2 ** 31 - 1;

/** The columns for a record's `Progress`. */
export const PROGRESS_TYPES = {
  due_at: 'bigint',
  visible_at: 'bigint',
  attempts: 'bigint',
  remaining: 'bigint',
  first_tried_at: 'bigint',
  last_error: 'text',
} as const;

/** The columns that `put` writes. JSON is kept as text, because `jsonb` cannot contain a NUL. */
const STORED_TYPES = {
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

/** The small columns that the extension adds. */
const ADDED_TYPES = {
  key: 'text',
  key_place: 'text',
  key_standing: 'bigint',
  terms: 'text',
  summary: 'text',
} as const;

/** The extension's columns that can be large. They are read only when a whole record is needed. */
const JOURNAL_TYPES = { journal: 'bytea', report: 'bytea' } as const;

export interface AddedRow {
  key?: string | null;
  key_place?: string | null;
  key_standing?: number | null;
  terms?: string | null;
  summary?: string | null;
}

export interface ProgressRow {
  due_at: number;
  visible_at: number;
  attempts: number;
  remaining: number | null;
  first_tried_at: number | null;
  last_error: string | null;
}

export interface StoredRow extends ProgressRow, AddedRow {
  id: string;
  format: number;
  topic: string;
  version: string;
  schedule: string | null;
  retry: string | null;
  schedule_id: string | null;
  trace: string | null;
  payload: Uint8Array | null;
  journal?: Uint8Array | null;
  report?: Uint8Array | null;
}

export interface Row extends StoredRow {
  token: string | null;
  lease_end: number | null;
  /** The bytes that follow `journal`, if it is long. They are read from the journal table. */
  parts?: Uint8Array | null;
}

/** The columns that `planPut` and `tiesOf` need. They include no payload and no journal. */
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
> &
  AddedRow;

export type OutlineRow = ExistingRow & { id: string; size: number | null };

export const PROGRESS_NAMES = Object.keys(PROGRESS_TYPES) as (keyof ProgressRow)[];

/** The column lists for statements. They depend on whether the table has the extension. */
export interface Columns {
  /** `types`, `names` and `stored` each list the columns that `put` writes. */
  types: { [Name in keyof StoredRow]?: string };
  names: (keyof StoredRow)[];
  stored: Sql;
  /** The columns of a `Row`: the stored ones and the lease. */
  all: Sql;
  /** `all`, without the payload and the other columns that can be large. */
  brief: Sql;
  /** The columns of an `ExistingRow`. */
  existing: Sql;
}

const EXISTING =
  'format, topic, version, schedule, due_at, visible_at, lease_end, attempts, first_tried_at';

function columnsWith(added: object, large?: object): Columns {
  const types = { ...STORED_TYPES, ...added, ...large };
  const names = Object.keys(types) as (keyof StoredRow)[];
  const small = names.filter((name) => name !== 'payload' && !(name in JOURNAL_TYPES));
  return {
    types,
    names,
    stored: raw(names.join(', ')),
    all: raw([...names, 'token', 'lease_end'].join(', ')),
    brief: raw([...small, 'token', 'lease_end'].join(', ')),
    existing: raw([EXISTING, ...Object.keys(added)].join(', ')),
  };
}

export const COLUMNS = {
  base: columnsWith({}),
  extended: columnsWith(ADDED_TYPES, JOURNAL_TYPES),
};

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
    key: record.key ?? null,
    key_place: record.place ?? null,
    key_standing: record.standing ?? null,
    terms: toJson(record.terms ?? null),
    summary: toJson(record.summary ?? null),
    journal: record.journal ? encodeAll(record.journal) : null,
    report: record.report ? encodePayload(record.report) : null,
  });
}

export const AMENDMENT_TYPES = {
  id: 'text',
  version: 'text',
  token: 'text',
  seen: 'text',
  format: 'bigint',
  journal: 'bytea',
  summary: 'text',
  report: 'bytea',
  attempts: 'bigint',
  visible_at: 'bigint',
};

/**
 * Converts an amendment to parameters. A `null` among the values to set leaves its column
 * unchanged.
 */
export function toAmendmentRow(amendment: Amendment) {
  const { id, version, token, seen, keepsFormat, entries, set } = amendment;
  return {
    id,
    version,
    token,
    format: keepsFormat ? null : set.format,
    seen: seen === undefined ? null : JSON.stringify(seen),
    journal: entries.length > 0 ? encodeAll(entries) : null,
    summary: toJson(set.summary ?? null),
    report: set.report ? encodePayload(set.report) : null,
    attempts: set.attempts ?? null,
    visible_at: set.visibleAt ?? null,
  };
}

export function toExisting(row: ExistingRow) {
  const existing = {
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
  // A process that did not know of the extension's columns may have replaced the record with a
  // plain message, and left old values in them. So a plain row keeps only `paused` of its terms,
  // and only a row of a keyed format has a key.
  const terms = row.terms ? (fromJson(row.terms) as Terms | null) : null;
  if (terms && row.format !== FORMAT) Object.assign(existing, { terms });
  else if (terms?.paused) Object.assign(existing, { terms: { paused: terms.paused } });
  if (row.summary) Object.assign(existing, { summary: fromJson(row.summary) as Summary });
  if (typeof row.key !== 'string' || !KEYED_FORMATS.includes(row.format)) return existing;
  const line = {
    key: row.key,
    place: String(row.key_place),
    standing: numberOr(NaN, row.key_standing),
  };
  return Object.assign(existing, line);
}

export function outlineOf(row: OutlineRow): Outline {
  return toOutline(Object.assign(toExisting(row), { id: row.id }), row.size ?? 0);
}

/** Calls `freed` with the ties of a deleted row, if it has any. */
export function reportTies(row: ExistingRow & { id?: string }, freed: Freed | undefined): void {
  const mayHaveTies = Boolean(row.key ?? row.terms ?? row.summary);
  if (!mayHaveTies) return;
  const ties = tiesOf({ ...toExisting(row), id: row.id });
  if (ties) freed?.(ties);
}

export function toRecord(row: Row): MessageRecord {
  const record: MessageRecord = Object.assign(toExisting(row), {
    id: row.id,
    payload: row.payload && decodePayload(row.payload),
    retry: fromJson(row.retry) as MessageRecord['retry'],
    scheduleId: row.schedule_id,
    trace: row.trace,
    remaining: row.remaining,
    lastError: fromJson(row.last_error) as MessageRecord['lastError'],
    token: row.token,
  });
  if (row.journal) {
    const bytes = row.parts ? Buffer.concat([row.journal, row.parts]) : row.journal;
    record.journal = decodeAll(bytes) as Entry[];
  }
  if (row.report) record.report = decodePayload(row.report) ?? {};
  return record;
}

/** Converts a row that was read just before `claim` leased it to the record as it is afterwards. */
export function toClaimed(row: Row, claim: Taking): MessageRecord {
  const { token } = claim;
  const leaseEnd = leaseEndOf(row.format, claim);
  const record = toRecord(row);
  const attempts = Math.min(MAX_ATTEMPTS, record.attempts + 1);
  return Object.assign(record, { token, leaseEnd, visibleAt: leaseEnd, attempts });
}

/** Guards against text in a numeric column, which SQLite allows, and sorts after every number. */
function numberOr<T>(otherwise: T, value: unknown): number | T {
  return typeof value === 'number' ? value : otherwise;
}

function toJson(value: object | null): string | null {
  return value === null ? null : JSON.stringify(value);
}

/**
 * Parses a JSON column. Damaged text is returned unparsed, so that the engine makes only that
 * record dead, and the rest of the batch goes on.
 */
export function fromJson(text: string | null): unknown {
  try {
    return text === null ? null : JSON.parse(text);
  } catch {
    return text;
  }
}

/** `traceAfterRefresh`, in SQL. */
export function refreshedTrace(stored: Sql, given: Sql): Sql {
  const hasHeadersOrTags = (trace: Sql) => sql`${trace} LIKE '%{%' OR ${hasTags(trace)}`;
  return sql`CASE WHEN ${hasHeadersOrTags(stored)} OR ${hasHeadersOrTags(given)}
    THEN ${given} ELSE ${stored} END`;
}

/** Returns the column values that turn a row into a mark, for a statement's `SET`. */
export function markChanges(payload: Payload = {}): Record<string, unknown> {
  return {
    format: Format.mark,
    payload: encodePayload(payload),
    key: null,
    key_place: null,
    key_standing: null,
    summary: null,
    journal: null,
    report: null,
  };
}
