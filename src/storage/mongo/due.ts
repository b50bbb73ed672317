import type { mongo } from 'mongoose';
import { groupBy } from '../../core/group.js';
import { sizeOf } from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import {
  claimedFormats,
  DUE_FORMATS,
  FORMAT,
  HIGH_FORMATS,
  isArrival,
  LOW_FORMATS,
  MET_FORMATS,
} from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import type { MessageRecord } from '../record.js';
import { asAlone, exceptionsOf, prioritiesAfter, withinQuota } from '../rules.js';
import type { Claim, Quota } from '../storage.js';
import { toNumber, toRecord, toTime } from './document.js';
import { isPauseMarker, type MessageDocument, PAUSE_MARKER } from './message.schema.js';
import { MAX_PIPELINES, type Messages } from './messages.js';

/**
 * Half of the 16 MiB that fit in one response. A claim that has read this many bytes of payloads
 * has enough, and reads no messages of low priority.
 */
const ENOUGH_BYTES = 8 * 2 ** 20;
/** The formats that most topics do not have, which are read only if a `Sample` shows a need. */
const UNCOMMON_FORMATS = [...HIGH_FORMATS, ...LOW_FORMATS, ...MET_FORMATS];
/**
 * The most samples that a claim reads. If it gets fewer, they cover every due record in an uncommon
 * format, and so show exactly which index ranges are worth a scan.
 */
const MAX_SAMPLES = 50;
/** The only fields that are read of a `Met` record, so that such records cannot fill a response. */
const MET_FIELDS = { format: 1, topic: 1, dueAt: 1, visibleAt: 1 };
const SAMPLE_FIELDS = { format: 1, dueAt: 1, visibleAt: 1, key: 1, standing: 1 };

type Pipeline = mongo.Document[];
/**
 * A few fields of a due record in an uncommon format. The topic has another field name, so that a
 * sample is not mistaken for one of the topic's due documents.
 */
type Sample = MessageDocument & { sampledTopic: string };

/** The `visibleAt` of the first record of a topic that is not due yet. */
type Upcoming = MessageDocument & { upcomingTopic: string };

export interface DueDocuments {
  documents: MessageDocument[];
  /** For each topic that has no due record besides `documents`, when it is next due. */
  nextDueAt?: Map<string, number>;
}

interface ReadResult {
  documents: MessageDocument[];
  /** Whether the server had more results than fit in one response. */
  isTruncated: boolean;
}

/**
 * Reads the due documents that a claim may lease. `skipFor` returns how many records to skip for a
 * batch of a given size.
 *
 * Each topic gets its own range scan, because with `$in` on the topics the planner may sort in
 * memory. The same request samples the uncommon formats, and a second request reads those only if
 * the samples do not say enough.
 */
export async function readDue(
  messages: Messages,
  claim: Claim,
  skipFor: (size: number) => number,
): Promise<DueDocuments> {
  const quotas = claim.quotas.filter((quota) => sizeOfQuota(quota) > 0);
  if (quotas.length === 0) return { documents: [] };
  // Only a scan that leaves out no record can show that a topic has nothing else due.
  const seesAll = claim.turnEnd !== undefined && !claim.except?.length;
  const readsUpcoming = (quota: Quota) =>
    claim.exhausted !== undefined && seesAll && skipFor(sizeOfQuota(quota)) === 0;
  const pipelines = quotas.flatMap((quota): Pipeline[] => {
    const size = sizeOfQuota(quota);
    const scan = dueInOrder(claim, quota.topic, claimedFormats(claim).normal);
    const skip = skipFor(size);
    const upcoming = readsUpcoming(quota) ? [firstUpcoming(claim, quota.topic)] : [];
    if (skip === 0) return [[...scan, { $limit: size }], ...upcoming];
    // The skip would jump over the topic's pause marker, so that is read separately.
    const marker = [...scan, { $limit: 1 }, { $match: { visibleAt: PAUSE_MARKER.visibleAt } }];
    return [marker, [...scan, { $skip: skip }, { $limit: size }]];
  });
  const topic = { $in: quotas.map((quota) => quota.topic) };
  const sampling = [
    {
      $match: {
        format: { $in: UNCOMMON_FORMATS },
        topic,
        visibleAt: { $lte: new Date(claim.now) },
      },
    },
    { $limit: MAX_SAMPLES },
    { $project: { ...SAMPLE_FIELDS, sampledTopic: '$topic' } },
  ];
  const first = await read(messages, [sampling, ...pipelines], quotas);
  const normal = first.documents;

  const unpaused = quotas.filter(({ topic }) => !ofTopic(normal, topic).some(isPauseMarker));
  const samples = normal.filter((each): each is Sample => 'sampledTopic' in each);
  const areAllMet = inFormats(samples, MET_FORMATS).length === samples.length;
  const isComplete = seesAll && samples.length < MAX_SAMPLES && !first.isTruncated;
  if (samples.length === 0 || (areAllMet && isComplete)) {
    const nextDueAt = new Map<string, number>();
    const documents = unpaused.flatMap((quota) => {
      const found = ofTopic(normal, quota.topic);
      const chosen = withinQuota(found, quota);
      const isAll = chosen.length === found.length && found.length < sizeOfQuota(quota);
      const next = (normal as Upcoming[]).find((each) => each.upcomingTopic === quota.topic);
      const at = next ? toTime(next.visibleAt) : NEVER;
      const knowsNext = isAll && readsUpcoming(quota) && !first.isTruncated && !Number.isNaN(at);
      const sampled = samples
        .filter(({ sampledTopic }) => sampledTopic === quota.topic)
        .map((sample) => toRecord({ ...sample, topic: quota.topic }));
      if (knowsNext && !sampled.some(isArrival)) nextDueAt.set(quota.topic, at);
      reportMet(claim, sampled, knowsNext && found.length === 0 ? at : undefined);
      return chosen;
    });
    return { documents, nextDueAt };
  }

  const bytes = normal.reduce((sum, { message }) => sum + sizeOf(message), 0);
  const readsLow = !first.isTruncated && bytes < ENOUGH_BYTES;
  const roomForLow = (quota: Quota) => {
    const size = sizeOfQuota(quota);
    return readsLow && skipFor(size) === 0 ? size - ofTopic(normal, quota.topic).length : 0;
  };
  const results = await readUncommon(messages, claim, unpaused, samples, roomForLow);
  const uncommon = results.flatMap(({ documents }) => documents);
  const lacksSomeHigh = results.some(isTruncatedAmongHigh);

  const documents = unpaused.flatMap((quota) => {
    const found = [...ofTopic(normal, quota.topic), ...ofTopic(uncommon, quota.topic)];
    if (found.some(isPauseMarker)) return [];
    const met = claim.met ? inFormats(found, MET_FORMATS).map(toRecord) : [];
    for (const record of met) claim.met?.(record);

    // If a response had no room for all records of high priority, no others may overtake them.
    const leasesOnlyHigh = lacksSomeHigh && mayHave(samples, HIGH_FORMATS, quota);
    const priorities = leasesOnlyHigh ? [HIGH_FORMATS] : prioritiesAfter(met, claim);
    const due = priorities.flatMap((formats) => inFormats(found, formats));
    return withinQuota(due, quota);
  });
  return { documents };
}

/**
 * Reports the earliest of each format among `due`, which are all the due arrivals and cells of one
 * topic. `nextDueAt` is given if nothing else of that topic is due.
 */
function reportMet(claim: Claim, due: MessageRecord[], nextDueAt: number | undefined): void {
  for (const ofFormat of groupBy(due, ({ format }) => format).values()) {
    const [earliest] = ofFormat.sort((a, b) => a.visibleAt - b.visibleAt);
    const isAlone = ofFormat.length === 1 && nextDueAt !== undefined;
    claim.met?.(isAlone ? asAlone(earliest!, nextDueAt) : earliest!);
  }
}

function firstUpcoming(claim: Claim, topic: string): Pipeline {
  return [
    { $match: { format: { $in: DUE_FORMATS }, topic, visibleAt: { $gt: new Date(claim.now) } } },
    { $sort: { visibleAt: 1 } },
    { $limit: 1 },
    { $project: { _id: 0, visibleAt: 1, upcomingTopic: '$topic' } },
  ];
}

/**
 * Reads the pause markers, the `Met` records, and the messages of high and of low priority, in as
 * few requests as possible.
 */
async function readUncommon(
  messages: Messages,
  claim: Claim,
  quotas: Quota[],
  samples: Sample[],
  roomForLow: (quota: Quota) => number,
): Promise<ReadResult[]> {
  const scansOf = (
    formats: readonly number[],
    limit: (quota: Quota) => number,
    ...more: Pipeline
  ) =>
    quotas
      .filter((quota) => limit(quota) > 0 && mayHave(samples, formats, quota))
      .map((quota) => [
        ...dueInOrder(claim, quota.topic, formats),
        { $limit: limit(quota) },
        ...more,
      ]);
  // The first response may have been truncated before it reached a topic's pause marker.
  const topic = { $in: quotas.map((quota) => quota.topic) };
  const pauses = [{ $match: { format: FORMAT, topic, visibleAt: PAUSE_MARKER.visibleAt } }];
  // These responses may be truncated too, so the small records that must not be missed come first.
  const pipelines = [
    ...MET_FORMATS.flatMap((format) => scansOf([format], () => 1, { $project: MET_FIELDS })),
    ...scansOf(HIGH_FORMATS, sizeOfQuota),
    ...scansOf(LOW_FORMATS, roomForLow),
  ];
  if (pipelines.length === 0) return [];
  const chunks = inChunks([pauses, ...pipelines], MAX_PIPELINES);
  return mapInParallel(chunks, (chunk) => read(messages, chunk, quotas));
}

/**
 * Whether a topic may have a due record of these formats. If the samples reached their limit they
 * are incomplete, and any topic may.
 */
function mayHave(samples: Sample[], formats: readonly number[], { topic }: Quota): boolean {
  if (samples.length >= MAX_SAMPLES) return true;
  return samples.some(
    (sample) => formats.includes(toNumber(sample.format)) && sample.sampledTopic === topic,
  );
}

function isTruncatedAmongHigh({ documents, isTruncated }: ReadResult): boolean {
  return isTruncated && HIGH_FORMATS.includes(toNumber(documents.at(-1)?.format));
}

function dueInOrder(claim: Claim, topic: string, formats: readonly number[]): Pipeline {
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
  // `batchSize` exceeds what the pipelines can return, so only the size in bytes can truncate the
  // response.
  const batchSize = quotas.reduce(
    (sum, quota) => sum + 2 * sizeOfQuota(quota) + 3,
    MAX_SAMPLES + 1,
  );
  const stages = messages.union(pipelines);
  return messages.send((collection, options) =>
    firstBatch(collection.aggregate<MessageDocument>(stages, { batchSize, ...options })),
  );
}

function ofTopic(documents: MessageDocument[], topic: string): MessageDocument[] {
  return documents.filter((document) => document.topic === topic);
}

function inFormats(documents: MessageDocument[], formats: readonly number[]): MessageDocument[] {
  return documents.filter(({ format }) => formats.includes(toNumber(format)));
}

function sizeOfQuota({ slots, ahead }: Quota): number {
  return slots + ahead;
}

/**
 * Reads only the cursor's first batch. The server ends it at 16 MiB, which is enough for one claim
 * even if the messages are large.
 */
async function firstBatch(cursor: mongo.AbstractCursor<MessageDocument>): Promise<ReadResult> {
  try {
    const documents = (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
    // The server sets the cursor's id to zero once it has sent everything.
    return { documents, isTruncated: cursor.id?.isZero() === false };
  } finally {
    await cursor.close();
  }
}
