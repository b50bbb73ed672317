// Imports the messages of the original pitstop, a Clojure library.
import { optional } from '../core/input/values.js';
import { DEFAULT_TOPIC, parseTopic } from '../core/message/topic.js';
import { isGiven, isPlainObject } from '../core/message/values.js';
import type { PitstopService } from '../pitstop.service.js';
import type { MessageOptions } from '../producer/types.js';
import { dateIn, type Document, type Entry, idOf, skip } from './entry.js';
import {
  checkOptions,
  type ImportOptions,
  type ImportReport,
  type ImportSource,
  transfer,
} from './transfer.js';

export interface OriginalImportOptions extends ImportOptions {
  /** The topic for all imported messages, as the original has no topics. Default: `'default'`. */
  topic?: string;
}

/** Imports each message under the id that it had, so that `remove` still finds it by that id. */
export async function importOriginal(
  pitstop: PitstopService,
  messages: ImportSource,
  options: OriginalImportOptions = {},
): Promise<ImportReport> {
  checkOptions(options, ['topic']);
  const topic = optional(options.topic, parseTopic) ?? DEFAULT_TOPIC;
  return transfer(pitstop, messages, (document, now) => toEntry(document, topic, now), options);
}

function toEntry(document: Document, topic: string, now: number): Entry | 'finished' {
  const { _id, msg, recur } = document;
  const dueAt = dateIn(document, 'ready') ?? skip('It has no `ready` date.');
  if (!isPlainObject(msg)) skip('Its `msg` is not an object.');
  const options: MessageOptions = { id: idOf(document), topic };
  const entry = { message: { ...msg, id: msg.id ?? _id }, options, dueAt };
  if (!isGiven(recur)) return entry;

  if (typeof recur !== 'number') skip('Its `recur` is not a number of milliseconds.');
  const end = dateIn(document, 'expire') ?? null;
  if (end && end.getTime() <= now) skip('It has expired, and the original would have dropped it.');
  if (end && end <= dueAt) return 'finished';
  // The original delivers every missed occurrence, hence `'all'`. But with no end it seems never to
  // advance `ready`, which may then be years old, so such a schedule catches up only once.
  Object.assign(options, { every: recur, start: dueAt, end, missed: end ? 'all' : 'once' });
  return entry;
}
