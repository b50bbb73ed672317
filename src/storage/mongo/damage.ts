// The engine sets aside a record that it cannot read once it has claimed it. These are the
// documents that could not even be found, leased or settled.
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { FORMAT, unreadable } from '../record.js';
import { toNumber, toText, toTime } from './document.js';
import {
  isPauseMarker,
  type MessageDocument,
  type MessageFilter,
  type Messages,
  type MessageWrite,
} from './message.schema.js';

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

/** Makes the damaged ones dead, with the reason, and gives the others. */
export async function setAsideDamaged(messages: Messages, documents: MessageDocument[]) {
  const writes: MessageWrite[] = [];
  const sound = documents.filter((document) => {
    const damage = damageOf(document);
    if (damage) writes.push(burial(document, damage));
    return !damage;
  });
  if (writes.length > 0) await messages.bulkWrite(writes, { ordered: false });
  return sound;
}

/** Sets aside, earliest first, up to the first sound document. Most other types sort before dates. */
export async function setAsideFront(messages: Messages, filter: MessageFilter): Promise<void> {
  const options = { sort: { visibleAt: 1 }, projection: CHECKED, batchSize: CHUNK } as const;
  const damaged: MessageDocument[] = [];
  for await (const document of messages.find({ ...filter, format: FORMAT }, options)) {
    if (!damageOf(document)) break;
    if (damaged.push(document) === CHUNK) await setAsideDamaged(messages, damaged.splice(0));
  }
  await setAsideDamaged(messages, damaged);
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
