// Helpers that turn one document of an import's source into the write that stores it.
import { types } from 'node:util';
import { PitstopValidationError } from '../core/errors.js';
import { isGiven, isPlainObject } from '../core/message/values.js';
import { parseInstant } from '../core/schedule/instant.js';
import { progressToPause } from '../producer/moves.js';
import { beginAt, toRequest, toWrite, type Write } from '../producer/store-request.js';
import type { MessageOptions } from '../producer/types.js';

/** A source document, converted to a message and its options. */
export interface Entry {
  message: unknown;
  options: MessageOptions;
  /** The first due time. It is kept even if it is past, or is no occurrence of the schedule. */
  dueAt: Date;
  paused?: boolean;
}

export type Document = Record<string, unknown>;

/**
 * Converts one document. Returns `'finished'` if it has no run left, and throws if it is to be
 * skipped.
 */
export type Convert = (
  document: Document,
  now: number,
) => Entry | 'finished' | Promise<Entry | 'finished'>;

/** Skips the current document, by throwing. `reason` appears in the import's report. */
export function skip(reason: string): never {
  throw new PitstopValidationError(reason);
}

export function dateIn(document: Document, field: string): Date | undefined {
  const value = document[field];
  if (!isGiven(value)) return undefined;
  return types.isDate(value) && !Number.isNaN(value.getTime())
    ? value
    : skip(`Its \`${field}\` is not a date.`);
}

/**
 * Returns a document's `_id` as text, for the message's id and for the report. An `_id` that is a
 * plain object, a buffer or a date is written as JSON.
 */
export function idOf({ _id }: Document): string {
  return isPlainObject(_id) || Buffer.isBuffer(_id) || types.isDate(_id)
    ? JSON.stringify(_id)
    : String(_id);
}

/** Builds the write for an entry. It never replaces a message, so an import can be repeated. */
export function writeOf(
  { message, options, dueAt, paused }: Entry,
  maxSize: number,
  now: number,
): Write {
  const recurs = 'every' in options || 'cron' in options;
  const timed = recurs ? options : { ...options, at: dueAt };
  const write = toWrite(toRequest(message, timed, maxSize, null), now);
  if (write.scheduleError) throw write.scheduleError;
  const { schedule } = write.record;
  if (schedule) {
    beginAt(write, {
      schedule,
      dueAt: Math.max(0, parseInstant(dueAt, 'dueAt')),
      firstTriedAt: null,
    });
  }
  if (paused) Object.assign(write.record, progressToPause(write.record, now));
  return { ...write, edit: undefined, ifExists: 'keep', onlyNew: true };
}
