import type { mongo } from 'mongoose';
import { sizeOf } from '../../core/message/bson.js';
import { claimedFormats, Format, MET_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { exceptionsOf, withinQuota } from '../rules.js';
import type { Claim, Quota } from '../storage.js';
import { toNumber, toRecord } from './document.js';
import { isPauseMarker, type MessageDocument, PAUSE_MARKER } from './message.schema.js';
import { MOST_PIPELINES, type Messages } from './messages.js';

/** An answer with more than this may have been cut short. */
const HALF_AN_ANSWER = 8 * 2 ** 20;
const UNCOMMON = [Format.high, Format.low, ...MET_FORMATS];
/** Fewer signs than this are all that there are, and tell which ranges are worth a scan. */
const MOST_SIGNS = 50;

type Pipeline = mongo.Document[];
/** Of a due record in an uncommon format. */
type Sign = MessageDocument & { signOf: string };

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
  const normal = await read(messages, [sign, ...pipelines], quotas);

  const open = quotas.filter(({ topic }) => !of(normal, topic).some(isPauseMarker));
  const signs = normal.slice(0, MOST_SIGNS).filter((each): each is Sign => 'signOf' in each);
  if (signs.length === 0) {
    return open.flatMap((quota) => withinQuota(of(normal, quota.topic), quota));
  }

  const whole = normal.reduce((sum, { message }) => sum + sizeOf(message), 0) < HALF_AN_ANSWER;
  const roomForLow = (quota: Quota) => {
    const size = sizeOfQuota(quota);
    return whole && skipFor(size) === 0 ? size - of(normal, quota.topic).length : 0;
  };
  const others = await readUncommon(messages, claim, open, signs, roomForLow);
  const having = (format: number) => others.filter((each) => toNumber(each.format) === format);
  for (const document of MET_FORMATS.flatMap(having)) claim.met?.(toRecord(document));
  const arrivals = new Set(having(Format.arrived).map(({ topic }) => topic));
  const low = having(Format.low).filter(({ topic }) => !claim.met || !arrivals.has(topic));
  const all = [...having(Format.high), ...normal, ...low];
  return open.flatMap((quota) => withinQuota(of(all, quota.topic), quota));
}

async function readUncommon(
  messages: Messages,
  claim: Claim,
  quotas: Quota[],
  signs: Sign[],
  roomForLow: (quota: Quota) => number,
): Promise<MessageDocument[]> {
  const mayHave = (format: number, { topic }: Quota) =>
    signs.length === MOST_SIGNS ||
    signs.some((sign) => toNumber(sign.format) === format && sign.signOf === topic);
  const each = (format: number, limit: (quota: Quota) => number, ...more: Pipeline) =>
    quotas
      .filter((quota) => limit(quota) > 0 && mayHave(format, quota))
      .map((quota) => [
        ...earliest(claim, quota.topic, [format]),
        { $limit: limit(quota) },
        ...more,
      ]);
  // In this order, as an answer may be cut short.
  const pipelines = [
    ...MET_FORMATS.flatMap((format) => each(format, () => 1, { $project: { message: 0 } })),
    ...each(Format.high, sizeOfQuota),
    ...each(Format.low, roomForLow),
  ];
  const chunks = inChunks(pipelines, MOST_PIPELINES);
  return (await mapInParallel(chunks, (chunk) => read(messages, chunk, quotas))).flat();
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
  const batchSize = quotas.reduce((sum, quota) => sum + 2 * sizeOfQuota(quota) + 2, MOST_SIGNS + 1);
  const stages = messages.union(pipelines);
  return messages.send((collection, options) =>
    firstBatch(collection.aggregate<MessageDocument>(stages, { batchSize, ...options })),
  );
}

function of(documents: MessageDocument[], topic: string): MessageDocument[] {
  return documents.filter((document) => document.topic === topic);
}

function sizeOfQuota({ slots, ahead }: Quota): number {
  return slots + ahead;
}

/** The server ends a batch at 16 MiB, which is enough of large messages for one claim. */
async function firstBatch<T>(cursor: mongo.AbstractCursor<T>): Promise<T[]> {
  try {
    return (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
  } finally {
    await cursor.close();
  }
}
