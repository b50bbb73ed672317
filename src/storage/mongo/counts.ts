import type { mongo } from 'mongoose';
import { NEVER } from '../../core/schedule/schedule.js';
import type { FinerCounts } from '../finer-counts.js';
import { FINER_FORMATS, MESSAGE_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import type { HistogramQuery, TopicCount } from '../storage.js';
import { toNumber } from './document.js';
import { LIST_FORMATS, isValid, readEarliest } from './earliest.js';
import { ANY_MESSAGE, PAUSE_MARKER, withoutIndex, type MessageFilter } from './message.schema.js';
import { MAX_PIPELINES, type Messages } from './messages.js';
import { toFilter } from './queries.js';

/** Counts are spread over this many concurrent requests or more, to use several server cores. */
const MIN_REQUESTS = 4;
/** With more topics than this, one pass over the index costs less than a count of each. */
const MAX_TOPICS_COUNTED_APART = 320;
/**
 * The same limit for the buckets of a histogram, as the count of each bucket seeks its range in
 * every topic.
 */
const MAX_BUCKETS_COUNTED_APART = 100;

async function earliestByTopic(
  messages: Messages,
  filter: MessageFilter,
): Promise<Map<string, Date>> {
  const found = (await readEarliest(messages, filter, MESSAGE_FORMATS)).filter(isValid);
  return new Map(found.map((earliest) => [earliest._id, earliest.visibleAt]));
}

export async function countByTopic(messages: Messages, now: number): Promise<TopicCount[]> {
  const at = new Date(now);
  const never = new Date(NEVER);
  const [paused, first, dead, running] = await Promise.all([
    earliestByTopic(messages, { visibleAt: PAUSE_MARKER.visibleAt }),
    earliestByTopic(messages, { visibleAt: { $gt: PAUSE_MARKER.visibleAt } }),
    earliestByTopic(messages, { visibleAt: { $gte: never } }),
    countGroups<string>(
      messages,
      { leaseEnd: { $gt: at }, $expr: withoutIndex(MESSAGE_FORMATS) },
      '$topic',
    ),
  ]);

  const topicsVisibleBy = (time: number) =>
    [...first.keys()].filter((topic) => Number(first.get(topic)) <= time);
  const overdue = await countTopics(messages, topicsVisibleBy(now), {
    $gt: PAUSE_MARKER.visibleAt,
    $lte: at,
  });
  const later = await countTopics(messages, topicsVisibleBy(NEVER - 1), { $gt: at, $lt: never });
  const deadCounts = await countTopics(messages, [...dead.keys()], { $gte: never });

  return [...new Set([...paused.keys(), ...first.keys()])].map((topic) => {
    const countIn = (counts: Map<string, number>) => counts.get(topic) ?? 0;
    return {
      topic,
      scheduled: countIn(overdue) + Math.max(0, countIn(later) - countIn(running)),
      overdue: countIn(overdue),
      running: countIn(running),
      dead: countIn(deadCounts),
      oldestOverdueAt: countIn(overdue) > 0 ? Math.min(now, Number(first.get(topic) ?? now)) : null,
      paused: paused.has(topic),
    };
  });
}

/**
 * Counts the retrying messages only if their index exists. Building it here would slow the acks of
 * every app that calls `stats()`.
 */
export async function countFiner(messages: Messages, now: number): Promise<FinerCounts> {
  const isDue = { format: { $in: [...FINER_FORMATS] }, visibleAt: { $lte: new Date(now) } };
  const failed = toFilter({ state: 'scheduled', only: 'retrying' }, now);
  const [due, retrying] = await Promise.all([
    countGroups<{ topic: string; format: unknown }>(messages, isDue, {
      topic: '$topic',
      format: '$format',
    }),
    messages.connection.setup.hasOnDemandIndexes
      ? countGroups<string>(messages, failed, '$topic')
      : undefined,
  ]);
  return {
    due: [...due].map(([{ topic, format }, count]) => ({ topic, format: toNumber(format), count })),
    ...(retrying && { retrying: [...retrying].map(([topic, count]) => ({ topic, count })) }),
  };
}

async function countTopics(
  messages: Messages,
  topics: string[],
  visibleAt: mongo.FilterOperators<Date>,
) {
  if (topics.length > MAX_TOPICS_COUNTED_APART) {
    return countGroups<string>(messages, { format: ANY_MESSAGE, visibleAt }, '$topic');
  }
  const counts = await countEach(
    messages,
    topics.map((topic) => ({ topic, visibleAt })),
  );
  return new Map(topics.map((topic, index) => [topic, counts[index]!]));
}

export async function histogram(messages: Messages, query: HistogramQuery, now: number) {
  const { topic, from, step, steps } = query;
  const bucketStart = (index: number) => new Date(Math.min(NEVER, from + index * step));
  const bucketOf = { $floor: { $divide: [{ $subtract: ['$visibleAt', bucketStart(0)] }, step] } };
  const running = await countGroups<number>(
    messages,
    {
      leaseEnd: { $gt: new Date(now) },
      $expr: withoutIndex(MESSAGE_FORMATS),
      topic,
      visibleAt: { $gte: bucketStart(0) },
    },
    bucketOf,
  );
  const waiting = (all: number, index: number) => Math.max(0, all - (running.get(index) ?? 0));
  if (topic === undefined && steps > MAX_BUCKETS_COUNTED_APART) {
    const visibleAt = { $gte: bucketStart(0), $lt: bucketStart(steps) };
    const all = await countGroups<number>(messages, { format: ANY_MESSAGE, visibleAt }, bucketOf);
    return Array.from({ length: steps }, (_, index) => waiting(all.get(index) ?? 0, index));
  }
  // Count each bucket as a range. Computing the bucket of every index key takes several times as
  // long.
  const parts = topic === undefined ? await halvesOfTopics(messages) : [topic];
  const ranges = Array.from({ length: steps }, (_, index) => ({
    $gte: bucketStart(index),
    $lt: bucketStart(index + 1),
  }));
  const counts = await countEach(
    messages,
    parts.flatMap((part) => ranges.map((visibleAt) => ({ topic: part, visibleAt }))),
  );
  const sum = (index: number) =>
    parts.reduce((all, _, part) => all + counts[part * steps + index]!, 0);
  return ranges.map((_, index) => waiting(sum(index), index));
}

/**
 * Splits the topics into two ranges, so that two cores count a bucket that contains most of the
 * messages.
 */
async function halvesOfTopics(messages: Messages): Promise<MessageFilter['topic'][]> {
  const topics = [...(await earliestByTopic(messages, {})).keys()].sort();
  const middle = topics[Math.floor(topics.length / 2)] ?? '';
  return [{ $lt: middle }, { $gte: middle }];
}

/**
 * Counts many index ranges in a few requests. A count of a range reads no documents, and takes
 * half the time of a `$group`.
 */
async function countEach(messages: Messages, ranges: MessageFilter[]) {
  if (ranges.length === 0) return [];
  // That fast count works only within one format, and most stores have only the plain format.
  const storedFormats = (await messages.aggregate<{ _id: unknown }>(LIST_FORMATS)).map(({ _id }) =>
    toNumber(_id),
  );
  const pipelines = MESSAGE_FORMATS.filter((format) => storedFormats.includes(format)).flatMap(
    (format) =>
      ranges.map((range, index) => [
        { $match: { format, ...range } },
        { $group: { _id: { $literal: index }, count: { $sum: 1 } } },
      ]),
  );
  const size = Math.min(MAX_PIPELINES, Math.ceil(pipelines.length / MIN_REQUESTS));
  const found = await mapInParallel(inChunks(pipelines, size), (chunk) =>
    messages.aggregate<{ _id: number; count: number }>(messages.union(chunk)),
  );
  const counts = ranges.map(() => 0);
  for (const { _id, count } of found.flat()) counts[Number(_id)]! += Number(count);
  return counts;
}

async function countGroups<K>(messages: Messages, filter: MessageFilter, key: unknown) {
  const groups = await messages.aggregate<{ _id: K; count: number }>([
    { $match: filter },
    { $group: { _id: key, count: { $sum: 1 } } },
  ]);
  return new Map(groups.map(({ _id, count }) => [_id, Number(count)]));
}
