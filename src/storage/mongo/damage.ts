// The engine sets aside a record that it cannot read once it has claimed it. These are the
// documents that could not even be found, leased or settled.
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
const CHECKED = { topic: 1, visibleAt: 1, version: 1, attempts: 1 };

/** It quotes the value, which setting aside overwrites. */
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

/** Makes damaged documents dead, with the reason. */
export async function setAside(messages: Messages, damaged: MessageDocument[]): Promise<void> {
  const writes = damaged.map((document) => burial(document, damageOf(document)!));
  if (writes.length > 0) await writeWithLockTimeout(messages, writes, writes.length);
}

/** Sets aside, earliest first, up to the first sound document. Most other types sort before dates. */
export async function setAsideFront(messages: Messages, filter: MessageFilter): Promise<void> {
  const options = { sort: { visibleAt: 1 }, projection: CHECKED, batchSize: CHUNK } as const;
  for await (const documents of messages.scan({ ...filter, format: ANY_MESSAGE }, options)) {
    const sound = documents.findIndex((document) => !damageOf(document));
    await setAside(messages, sound < 0 ? documents : documents.slice(0, sound));
    if (sound >= 0) return;
  }
}

function burial({ _id, version, topic }: MessageDocument, damage: string): MessageWrite {
  const fields = {
    // As text, so that it is listed and counted.
    topic: { $literal: toText(topic) },
    visibleAt: new Date(NEVER),
    attempts: 0,
    lastError: { $mergeObjects: { message: { $literal: unreadable(damage) }, at: '$$NOW' } },
  };
  // By version, as it may have been stored anew since it was read.
  const filter = { _id: { $eq: _id }, version: { $eq: version ?? null } };
  return { updateOne: { filter, update: [{ $set: fields }] } };
}
