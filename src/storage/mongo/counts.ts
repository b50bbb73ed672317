import type { mongo } from 'mongoose';
import { NEVER } from '../../core/schedule/schedule.js';
import { MESSAGE_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import type { HistogramQuery, TopicCount } from '../storage.js';
import { toNumber } from './document.js';
import { FORMATS_HELD, isSound, readHeads } from './heads.js';
import { ANY_MESSAGE, PAUSE_MARKER, withoutIndex, type MessageFilter } from './message.schema.js';
import { MOST_PIPELINES, type Messages } from './messages.js';

/** A few requests at once use more cores. */
const FEWEST_REQUESTS = 4;
/** With more topics than this, one pass over the index costs less than a count of each. */
const MOST_COUNTED_APART = 320;
/** The same for steps, as the count of each seeks its range in every topic. */
const MOST_STEPS_APART = 100;

async function heads(messages: Messages, filter: MessageFilter): Promise<Map<string, Date>> {
  const found = (await readHeads(messages, filter, MESSAGE_FORMATS)).filter(isSound);
  return new Map(found.map((head) => [head._id, head.visibleAt]));
}

export async function countByTopic(messages: Messages, now: number): Promise<TopicCount[]> {
  const at = new Date(now);
  const never = new Date(NEVER);
  const [paused, first, dead, running] = await Promise.all([
    heads(messages, { visibleAt: PAUSE_MARKER.visibleAt }),
    heads(messages, { visibleAt: { $gt: PAUSE_MARKER.visibleAt } }),
    heads(messages, { visibleAt: { $gte: never } }),
    countGroups<string>(
      messages,
      { leaseEnd: { $gt: at }, $expr: withoutIndex(MESSAGE_FORMATS) },
      '$topic',
    ),
  ]);

  const upTo = (time: number) =>
    [...first.keys()].filter((topic) => Number(first.get(topic)) <= time);
  const overdue = await countTopics(messages, upTo(now), { $gt: PAUSE_MARKER.visibleAt, $lte: at });
  const later = await countTopics(messages, upTo(NEVER - 1), { $gt: at, $lt: never });
  const buried = await countTopics(messages, [...dead.keys()], { $gte: never });

  return [...new Set([...paused.keys(), ...first.keys()])].map((topic) => {
    const of = (counts: Map<string, number>) => counts.get(topic) ?? 0;
    return {
      topic,
      scheduled: of(overdue) + Math.max(0, of(later) - of(running)),
      overdue: of(overdue),
      running: of(running),
      dead: of(buried),
      oldestOverdueAt: of(overdue) > 0 ? Math.min(now, Number(first.get(topic) ?? now)) : null,
      paused: paused.has(topic),
    };
  });
}

async function countTopics(
  messages: Messages,
  topics: string[],
  visibleAt: mongo.FilterOperators<Date>,
) {
  if (topics.length > MOST_COUNTED_APART) {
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
  const edge = (index: number) => new Date(Math.min(NEVER, from + index * step));
  const stepOf = { $floor: { $divide: [{ $subtract: ['$visibleAt', edge(0)] }, step] } };
  const running = await countGroups<number>(
    messages,
    {
      leaseEnd: { $gt: new Date(now) },
      $expr: withoutIndex(MESSAGE_FORMATS),
      topic,
      visibleAt: { $gte: edge(0) },
    },
    stepOf,
  );
  const waiting = (all: number, index: number) => Math.max(0, all - (running.get(index) ?? 0));
  if (topic === undefined && steps > MOST_STEPS_APART) {
    const visibleAt = { $gte: edge(0), $lt: edge(steps) };
    const all = await countGroups<number>(messages, { format: ANY_MESSAGE, visibleAt }, stepOf);
    return Array.from({ length: steps }, (_, index) => waiting(all.get(index) ?? 0, index));
  }
  // A count for each step: arithmetic on every key of the index takes several times as long.
  const parts = topic === undefined ? await halvesOfTopics(messages) : [topic];
  const ranges = Array.from({ length: steps }, (_, index) => ({
    $gte: edge(index),
    $lt: edge(index + 1),
  }));
  const counts = await countEach(
    messages,
    parts.flatMap((part) => ranges.map((visibleAt) => ({ topic: part, visibleAt }))),
  );
  const sum = (index: number) =>
    parts.reduce((all, _, part) => all + counts[part * steps + index]!, 0);
  return ranges.map((_, index) => waiting(sum(index), index));
}

/** So that a step that holds most of the messages is counted by two cores. */
async function halvesOfTopics(messages: Messages): Promise<MessageFilter['topic'][]> {
  const topics = [...(await heads(messages, {})).keys()].sort();
  const middle = topics[topics.length >> 1] ?? '';
  return [{ $lt: middle }, { $gte: middle }];
}

/**
 * Counts many index ranges in a few requests. A count of a range reads no documents, and takes
 * half the time of a `$group`.
 */
async function countEach(messages: Messages, ranges: MessageFilter[]) {
  if (ranges.length === 0) return [];
  // A range must lie in one format to be counted so, and most stores hold only the first.
  const held = (await messages.aggregate<{ _id: unknown }>(FORMATS_HELD)).map(({ _id }) =>
    toNumber(_id),
  );
  const pipelines = MESSAGE_FORMATS.filter((format) => held.includes(format)).flatMap((format) =>
    ranges.map((range, index) => [
      { $match: { format, ...range } },
      { $group: { _id: { $literal: index }, count: { $sum: 1 } } },
    ]),
  );
  const size = Math.min(MOST_PIPELINES, Math.ceil(pipelines.length / FEWEST_REQUESTS));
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
