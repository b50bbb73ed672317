import type { mongo } from 'mongoose';
import { types } from 'node:util';
import type { MessageRecord, Progress } from '../record.js';
import type { MessageDocument } from './message.schema.js';

/** The collection is opened with `ignoreUndefined`, so an `undefined` field is not written. */
export function toDocument(record: MessageRecord): MessageDocument {
  // No spread: it makes this several times slower, and it runs for every message.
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
  };
}

/** Never throws, whatever was typed into the collection: the engine judges what it is given. */
export function toRecord(document: MessageDocument): MessageRecord {
  const { lastError } = document;
  return {
    id: String(document._id),
    format: Number(document.format),
    topic: document.topic,
    payload: document.message ?? null,
    version: document.version,
    schedule: document.schedule ?? null,
    retry: document.retry ?? null,
    scheduleId: document.scheduleId ?? null,
    trace: document.trace ?? null,
    token: document.token ?? null,
    leaseEnd: document.leaseEnd ? toTime(document.leaseEnd) : null,
    dueAt: toTime(document.dueAt),
    visibleAt: toTime(document.visibleAt),
    attempts: Number(document.attempts),
    remaining: document.remaining ?? null,
    firstTriedAt: document.firstTriedAt ? toTime(document.firstTriedAt) : null,
    lastError: lastError ? { ...lastError, at: toTime(lastError.at) } : null,
  };
}

/** The update that sets a record's progress and ends its lease. */
export function progressUpdate(progress: Progress): mongo.UpdateFilter<MessageDocument> {
  return assign({ ...progressFields(progress), token: undefined, leaseEnd: undefined });
}

/** The update that sets these fields, and unsets those that are `undefined`. */
export function assign(fields: Partial<MessageDocument>): mongo.UpdateFilter<MessageDocument> {
  const unset = Object.entries(fields).filter(([, value]) => value === undefined);
  return { $set: fields, $unset: Object.fromEntries(unset.map(([name]) => [name, true as const])) };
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

function toTime(value: unknown): number {
  return types.isDate(value) ? value.getTime() : NaN;
}
