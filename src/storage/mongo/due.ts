import type { mongo } from 'mongoose';
import { sizeOf } from '../../core/message/bson.js';
import { claimedFormats, Format, FORMAT, MET_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { exceptionsOf, prioritiesAfter, withinQuota } from '../rules.js';
import type { Claim, Quota } from '../storage.js';
import { toNumber, toRecord } from './document.js';
import { isPauseMarker, type MessageDocument, PAUSE_MARKER } from './message.schema.js';
import { MOST_PIPELINES, type Messages } from './messages.js';

/** A claim that has read this many bytes of payloads has enough, and reads nothing low. */
const HALF_AN_ANSWER = 8 * 2 ** 20;
const UNCOMMON = [Format.high, Format.low, ...MET_FORMATS];
/** Fewer signs than this are all that there are, and tell which ranges are worth a scan. */
const MOST_SIGNS = 50;
/** All that is read of a record that is only met, so that such records cannot fill an answer. */
const MET_FIELDS = { format: 1, topic: 1, dueAt: 1, visibleAt: 1 };

type Pipeline = mongo.Document[];
/** Of a due record in an uncommon format. */
type Sign = MessageDocument & { signOf: string };

interface Answer {
  documents: MessageDocument[];
  /** Whether the server had more to give than fits in one answer. */
  isCut: boolean;
}

/**
 * Reads what a claim may take. `skipFor` gives how many records a batch of each size passes first.
 * It is one range scan for each topic: with `$in` on topics, the planner may sort in memory. The
 * same request tells whether the topics have anything uncommon, which then takes a second.
 */
export async function readDue(
  messages: Messages,
  claim: Claim,
  skipFor: (size: number) => number,
): Promise<MessageDocument[]> {
  const quotas = claim.quotas.filter((quota) => sizeOfQuota(quota) > 0);
  if (quotas.length === 0) return [];
  const pipelines = quotas.flatMap((quota): Pipeline[] => {
    const size = sizeOfQuota(quota);
    const scan = earliest(claim, quota.topic, claimedFormats(claim).normal);
    const skip = skipFor(size);
    if (skip === 0) return [[...scan, { $limit: size }]];
    const marker = [...scan, { $limit: 1 }, { $match: { visibleAt: PAUSE_MARKER.visibleAt } }];
    return [marker, [...scan, { $skip: skip }, { $limit: size }]];
  });
  const topic = { $in: quotas.map((quota) => quota.topic) };
  const sign = [
    { $match: { format: { $in: UNCOMMON }, topic, visibleAt: { $lte: new Date(claim.now) } } },
    { $limit: MOST_SIGNS },
    { $project: { _id: 0, format: 1, signOf: '$topic' } },
  ];
  const first = await read(messages, [sign, ...pipelines], quotas);
  const normal = first.documents;

  const open = quotas.filter(({ topic }) => !of(normal, topic).some(isPauseMarker));
  const signs = normal.filter((each): each is Sign => 'signOf' in each);
  if (signs.length === 0) {
    return open.flatMap((quota) => withinQuota(of(normal, quota.topic), quota));
  }

  const bytes = normal.reduce((sum, { message }) => sum + sizeOf(message), 0);
  const readsLow = !first.isCut && bytes < HALF_AN_ANSWER;
  const roomForLow = (quota: Quota) => {
    const size = sizeOfQuota(quota);
    return readsLow && skipFor(size) === 0 ? size - of(normal, quota.topic).length : 0;
  };
  const answers = await readUncommon(messages, claim, open, signs, roomForLow);
  const uncommon = answers.flatMap(({ documents }) => documents);
  const lacksSomeHigh = answers.some(isCutAmongHigh);

  return open.flatMap((quota) => {
    const found = [...of(normal, quota.topic), ...of(uncommon, quota.topic)];
    if (found.some(isPauseMarker)) return [];
    const met = claim.met ? inFormats(found, MET_FORMATS).map(toRecord) : [];
    for (const record of met) claim.met?.(record);

    // Nothing may overtake the high records that an answer had no room for.
    const takesOnlyHigh = lacksSomeHigh && mayHave(signs, Format.high, quota);
    const priorities = takesOnlyHigh ? [[Format.high]] : prioritiesAfter(met, claim);
    const due = priorities.flatMap((formats) => inFormats(found, formats));
    return withinQuota(due, quota);
  });
}

/** Reads the pauses, the records to meet, the high and the low, in as few requests as will do. */
async function readUncommon(
  messages: Messages,
  claim: Claim,
  quotas: Quota[],
  signs: Sign[],
  roomForLow: (quota: Quota) => number,
): Promise<Answer[]> {
  const each = (format: number, limit: (quota: Quota) => number, ...more: Pipeline) =>
    quotas
      .filter((quota) => limit(quota) > 0 && mayHave(signs, format, quota))
      .map((quota) => [
        ...earliest(claim, quota.topic, [format]),
        { $limit: limit(quota) },
        ...more,
      ]);
  // The first answer may have been cut short before it came to a topic's pause.
  const topic = { $in: quotas.map((quota) => quota.topic) };
  const pauses = [{ $match: { format: FORMAT, topic, visibleAt: PAUSE_MARKER.visibleAt } }];
  // What is small and must not be missed comes first, as these answers may be cut short too.
  const pipelines = [
    ...MET_FORMATS.flatMap((format) => each(format, () => 1, { $project: MET_FIELDS })),
    ...each(Format.high, sizeOfQuota),
    ...each(Format.low, roomForLow),
  ];
  if (pipelines.length === 0) return [];
  const chunks = inChunks([pauses, ...pipelines], MOST_PIPELINES);
  return mapInParallel(chunks, (chunk) => read(messages, chunk, quotas));
}

/** Whether a topic may have a due record of this format. With too many signs, any topic may. */
function mayHave(signs: Sign[], format: number, { topic }: Quota): boolean {
  if (signs.length >= MOST_SIGNS) return true;
  return signs.some((sign) => toNumber(sign.format) === format && sign.signOf === topic);
}

function isCutAmongHigh({ documents, isCut }: Answer): boolean {
  return isCut && toNumber(documents.at(-1)?.format) === Format.high;
}

function earliest(claim: Claim, topic: string, formats: readonly number[]): Pipeline {
  const except = exceptionsOf(claim);
  const due = {
    visibleAt: { $lte: new Date(claim.now) },
    $nor: except && [{ _id: { $in: except.ids }, version: { $in: except.versions } }],
  };
  return [
    { $match: { format: { $in: formats }, topic, ...due } },
    { $sort: { visibleAt: 1, _id: 1 } },
  ];
}

function read(messages: Messages, pipelines: Pipeline[], quotas: Quota[]) {
  // This is more than the pipelines can give, so that only its bytes can cut an answer short.
  const batchSize = quotas.reduce((sum, quota) => sum + 2 * sizeOfQuota(quota) + 3, MOST_SIGNS + 1);
  const stages = messages.union(pipelines);
  return messages.send((collection, options) =>
    firstBatch(collection.aggregate<MessageDocument>(stages, { batchSize, ...options })),
  );
}

function of(documents: MessageDocument[], topic: string): MessageDocument[] {
  return documents.filter((document) => document.topic === topic);
}

function inFormats(documents: MessageDocument[], formats: readonly number[]): MessageDocument[] {
  return documents.filter(({ format }) => formats.includes(toNumber(format)));
}

function sizeOfQuota({ slots, ahead }: Quota): number {
  return slots + ahead;
}

/** The server ends a batch at 16 MiB, which is enough of large messages for one claim. */
async function firstBatch(cursor: mongo.AbstractCursor<MessageDocument>): Promise<Answer> {
  try {
    const documents = (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
    // The server gives the cursor an id of zero once it has sent everything.
    return { documents, isCut: cursor.id?.isZero() === false };
  } finally {
    await cursor.close();
  }
}
