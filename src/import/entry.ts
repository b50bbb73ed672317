// One document of a source, as the write that stores it.
import { types } from 'node:util';
import { PitstopValidationError } from '../core/errors.js';
import { isGiven, isPlainObject } from '../core/message/values.js';
import { parseInstant } from '../core/schedule/instant.js';
import { progressToPause } from '../producer/moves.js';
import { beginAt, toRequest, toWrite, type Write } from '../producer/store-request.js';
import type { MessageOptions } from '../producer/types.js';

export interface Entry {
  message: unknown;
  options: MessageOptions;
  /** The first due time, even if it is past or off the schedule. */
  dueAt: Date;
  paused?: boolean;
}

export type Document = Record<string, unknown>;

/** Gives `'finished'` for a document that is owed nothing. It throws for one that is to be skipped. */
export type Convert = (
  document: Document,
  now: number,
) => Entry | 'finished' | Promise<Entry | 'finished'>;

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

/** As an id, and for a report. What is neither text, a number nor an ObjectId gets its JSON. */
export function idOf({ _id }: Document): string {
  return isPlainObject(_id) || Buffer.isBuffer(_id) || types.isDate(_id)
    ? JSON.stringify(_id)
    : String(_id);
}

export function writeOf(
  { message, options, dueAt, paused }: Entry,
  maxSize: number,
  now: number,
): Write {
  const recurs = 'every' in options || 'cron' in options;
  const timed = recurs ? options : { ...options, at: dueAt };
  const write = toWrite(toRequest(message, timed, maxSize, null), now);
  if (write.doubt) throw write.doubt;
  const { schedule } = write.record;
  if (schedule)
    beginAt(write, {
      schedule,
      dueAt: Math.max(0, parseInstant(dueAt, 'dueAt')),
      firstTriedAt: null,
    });
  if (paused) Object.assign(write.record, progressToPause(write.record, now));
  return { ...write, edit: undefined, ifExists: 'keep', onlyNew: true };
}
