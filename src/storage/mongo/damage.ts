// When the engine claims a record that it cannot read, it makes that record dead. This file does
// the same for documents that are too damaged even to be found, leased or settled.
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { unreadable } from '../record.js';
import { toNumber, toText, toTime } from './document.js';
import { writeWithLockTimeout } from './locks.js';
import {
  isPauseMarker,
  ANY_MESSAGE,
  type MessageDocument,
  type MessageFilter,
  type MessageWrite,
} from './message.schema.js';
import type { Messages } from './messages.js';

const CHUNK = 1_000;
const CHECKED_FIELDS = { topic: 1, visibleAt: 1, version: 1, attempts: 1 };

/**
 * Returns what is wrong with a document, or `undefined` if it is valid. The text quotes the bad
 * value, because making the document dead may overwrite it.
 */
export function damageOf(document: MessageDocument): string | undefined {
  const wrong = (field: keyof MessageDocument, kind: string) =>
    `\`${field}\` is ${show(document[field])}, not ${kind}.`;
  if (typeof document.topic !== 'string') return wrong('topic', 'text');
  if (Number.isNaN(toTime(document.visibleAt))) return wrong('visibleAt', 'a date');
  if (isPauseMarker(document)) return undefined;
  if (typeof document._id !== 'string') return wrong('_id', 'text');
  if (typeof document.version !== 'string') return wrong('version', 'text');
  const attempts = toNumber(document.attempts);
  return Number.isSafeInteger(attempts) && attempts >= 0 ? undefined : wrong('attempts', 'a count');
}

/** Makes damaged documents dead, and stores the reason in their `lastError`. */
export async function makeDead(messages: Messages, damaged: MessageDocument[]): Promise<void> {
  const writes = damaged.map((document) => deathWrite(document, damageOf(document)!));
  if (writes.length > 0) await writeWithLockTimeout(messages, writes, writes.length);
}

/**
 * Reads the matching documents by `visibleAt`, and makes them dead until it reaches a valid one.
 * Most other BSON types sort before dates, so a `visibleAt` of the wrong type usually comes first.
 */
export async function makeLeadingDamagedDead(
  messages: Messages,
  filter: MessageFilter,
): Promise<void> {
  const options = { sort: { visibleAt: 1 }, projection: CHECKED_FIELDS, batchSize: CHUNK } as const;
  for await (const documents of messages.scan({ ...filter, format: ANY_MESSAGE }, options)) {
    const firstValid = documents.findIndex((document) => !damageOf(document));
    await makeDead(messages, firstValid < 0 ? documents : documents.slice(0, firstValid));
    if (firstValid >= 0) return;
  }
}

function deathWrite({ _id, version, topic }: MessageDocument, damage: string): MessageWrite {
  const fields = {
    // The topic is converted to text, so that the dead message can be listed and counted.
    topic: { $literal: toText(topic) },
    visibleAt: new Date(NEVER),
    attempts: 0,
    lastError: { $mergeObjects: { message: { $literal: unreadable(damage) }, at: '$$NOW' } },
  };
  // The filter includes the version, as the message may have been stored again since it was read.
  const filter = { _id: { $eq: _id }, version: { $eq: version ?? null } };
  return { updateOne: { filter, update: [{ $set: fields }] } };
}
