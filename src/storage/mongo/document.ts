import { types } from 'node:util';
import type { mongo } from 'mongoose';
import type { Failure } from '../../core/failure.js';
import type { Payload } from '../../core/message/bson.js';
import { show } from '../../core/message/show.js';
import { isPlainObject } from '../../core/message/values.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { Format } from '../formats.js';
import type { Summary } from '../journal.js';
import type { MessageRecord, Progress } from '../record.js';
import type { MovedProgress, RecordVersion } from '../storage.js';
import { tagsOf } from '../trace.js';
import type { MessageDocument } from './message.schema.js';

/** The collection is opened with `ignoreUndefined`, so an `undefined` field is not written. */
export function toDocument(record: MessageRecord): MessageDocument {
  // The fields are copied one by one: a spread is several times slower, and this runs for every
  // message.
  const progress = progressFields(record);
  return {
    _id: record.id,
    format: record.format,
    topic: record.topic,
    visibleAt: progress.visibleAt,
    dueAt: progress.dueAt,
    attempts: progress.attempts,
    version: record.version,
    message: record.payload ?? undefined,
    schedule: record.schedule ?? undefined,
    retry: record.retry ?? undefined,
    remaining: progress.remaining,
    firstTriedAt: progress.firstTriedAt,
    lastError: progress.lastError,
    scheduleId: record.scheduleId ?? undefined,
    trace: record.trace ?? undefined,
    tags: tagsField(record),
    key: record.key,
    place: record.place,
    standing: record.standing,
    terms: record.terms,
    journal: record.journal,
    summary: record.summary,
    report: record.report,
  };
}

export function tagsField(record: { trace?: string | null }): MessageDocument['tags'] {
  const tags = tagsOf(record);
  return tags.length > 0 ? tags : undefined;
}

/** Never throws, even for a document that was edited by hand. The engine validates the record. */
export function toRecord(document: MessageDocument): MessageRecord {
  const { scheduleId, trace, remaining } = document;
  const visibleAt = toTime(document.visibleAt);
  const record: MessageRecord = {
    id: String(document._id),
    format: toNumber(document.format),
    topic: toText(document.topic),
    payload: document.message ?? null,
    version: document.version,
    schedule: bigintsToNumbers(document.schedule ?? null),
    retry: bigintsToNumbers(document.retry ?? null),
    scheduleId: typeof scheduleId === 'string' ? scheduleId : null,
    trace: typeof trace === 'string' ? trace : null,
    token: document.token ?? null,
    leaseEnd: document.leaseEnd ? toTime(document.leaseEnd) : null,
    dueAt: toTime(document.dueAt),
    // No claim finds a document whose `visibleAt` is not a date, so it is returned as dead.
    visibleAt: Number.isNaN(visibleAt) ? NEVER : visibleAt,
    attempts: toNumber(document.attempts),
    remaining: remaining === undefined || remaining === null ? null : toNumber(remaining),
    firstTriedAt: document.firstTriedAt ? toTime(document.firstTriedAt) : null,
    lastError: toLastError(document),
  };
  if (document.terms !== undefined) record.terms = bigintsToNumbers(document.terms);
  if (document.summary !== undefined) record.summary = document.summary;
  if (document.journal !== undefined) record.journal = document.journal;
  if (document.report !== undefined) record.report = document.report;
  if (document.key === undefined) return record;
  const { key, place, standing } = document;
  return Object.assign(record, {
    key: toText(key),
    place: toText(place),
    standing: toNumber(standing),
  });
}

/**
 * Returns the update that sets a record's progress and ends its lease. With `markFields`, it also
 * converts the record into a mark that has those fields.
 */
export function progressUpdate(
  progress: MovedProgress,
  markFields?: { message: Payload; version?: string },
): mongo.UpdateFilter<MessageDocument> {
  const fields = { ...progressFields(progress), token: undefined, leaseEnd: undefined };
  const mark = {
    format: Format.mark,
    ...markFields,
    key: undefined,
    place: undefined,
    standing: undefined,
    journal: undefined,
    summary: undefined,
    report: undefined,
  };
  return setOrUnset({ ...fields, ...(markFields ? mark : specifiedFields(progress)) });
}

/**
 * Returns the optional fields that `changes` specifies. An omitted field is left out, and so keeps
 * its stored value. A `null` becomes `undefined`, which `setOrUnset` removes from the document.
 */
export function specifiedFields(changes: Partial<MovedProgress>): Partial<MessageDocument> {
  const { schedule, format, place, standing, terms } = changes;
  const given = Object.entries({ schedule, format, place, standing, terms }).filter(
    ([, value]) => value !== undefined,
  );
  return Object.fromEntries(given.map(([name, value]) => [name, value ?? undefined]));
}

/** Returns the update that sets these fields, and unsets those that are `undefined`. */
export function setOrUnset(fields: Partial<MessageDocument>): mongo.UpdateFilter<MessageDocument> {
  const unset = Object.entries(fields).filter(([, value]) => value === undefined);
  return { $set: fields, $unset: Object.fromEntries(unset.map(([name]) => [name, true as const])) };
}

/**
 * Returns a filter for the records that still have these versions. A version is never used twice,
 * so no id can match with the version of another record.
 */
export function sameVersions(records: readonly RecordVersion[]) {
  return {
    _id: { $in: records.map(({ id }) => id) },
    version: { $in: records.map(({ version }) => version) },
  };
}

function progressFields(progress: Progress) {
  const { firstTriedAt, lastError } = progress;
  return {
    visibleAt: new Date(progress.visibleAt),
    dueAt: new Date(progress.dueAt),
    attempts: progress.attempts,
    remaining: progress.remaining ?? undefined,
    firstTriedAt: firstTriedAt === null ? undefined : new Date(firstTriedAt),
    lastError: lastError ? { ...lastError, at: new Date(lastError.at) } : undefined,
  };
}

function toLastError({ lastError }: MessageDocument): Failure | null {
  if (typeof lastError?.message !== 'string') return null;
  const { message, stack } = lastError;
  return { message, ...(typeof stack === 'string' && { stack }), at: toTime(lastError.at) || 0 };
}

export function toTime(value: unknown): number {
  return types.isDate(value) ? value.getTime() : NaN;
}

export function toText(value: unknown): string {
  return typeof value === 'string' ? value : show(value);
}

/**
 * Accepts a `bigint` too. Other tools write whole numbers as 64-bit integers, and the collection
 * reads those as `bigint` so that payloads keep their types.
 */
export function toNumber(value: unknown): number {
  return typeof value === 'number' || typeof value === 'bigint' ? Number(value) : NaN;
}

/**
 * Converts each nested `bigint` to a number. It mutates `value` to save a copy, as it runs for
 * every occurrence.
 */
function bigintsToNumbers<T>(value: T): T {
  if (!isPlainObject(value) && !Array.isArray(value)) return value;
  const fields = value as Record<string, unknown>;
  for (const key in fields) {
    const field = fields[key];
    if (typeof field === 'bigint') fields[key] = Number(field);
    else bigintsToNumbers(field);
  }
  return value;
}

/** Returns a filter for a record that still has this revision of `summary`, or still has none. */
export function sameSummary(summary: Summary | null | undefined) {
  return { 'summary.revision': { $eq: summary?.revision ?? null } };
}
