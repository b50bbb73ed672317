import type { mongo } from 'mongoose';
import { NEVER } from '../../core/schedule/schedule.js';
import { DUE_FORMATS, FORMAT, MESSAGE_FORMATS } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import type { HistogramQuery, TopicCount } from '../storage.js';
import { readShardedHeads } from './cluster/heads.js';
import { setAsideFront } from './damage.js';
import { toNumber, toTime } from './document.js';
import { isOutOfTime, isRefusal } from './errors.js';
import {
  ANY_MESSAGE,
  isPauseMarker,
  PAUSE_MARKER,
  withoutIndex,
  type MessageFilter,
} from './message.schema.js';
import type { Messages } from './messages.js';

/** Some deployments take no pipeline of over 50 stages. A few requests at once also use more cores. */
const COUNTS = { mostInRequest: 40, fewestRequests: 4 };
/** With more topics than this, one pass over the index costs less than a count of each. */
const MOST_COUNTED_APART = 320;
/** The same for steps, as the count of each seeks its range in every topic. */
const MOST_STEPS_APART = 100;

export interface Head {
  _id: string;
  visibleAt: Date;
}

/** The formats that the collection holds. The server hops from one to the next in the index. */
const FORMATS_HELD = [{ $sort: { format: 1 } }, { $group: { _id: '$format' } }];

/**
 * The first `visibleAt` of each topic. The server hops from topic to topic in the index. Each format
 * takes a pipeline, so it reads only those that were held last time, and learns if that still holds.
 */
async function readHeads(
  messages: Messages,
  filter: MessageFilter,
  formats = DUE_FORMATS,
): Promise<Head[]> {
  const { connection } = messages;
  for (let known = connection.formats; ; known = [...known, ...connection.formats]) {
    const read = formats.filter((format) => format === FORMAT || known.includes(format));
    const ofEachFormat = read.map((format) => [
      { $match: { format, ...filter } },
      { $sort: { format: 1, topic: 1, visibleAt: 1 } },
      { $group: { _id: '$topic', visibleAt: { $first: '$visibleAt' } } },
    ]);
    const earliest = [
      ...messages.union(ofEachFormat),
      { $sort: { visibleAt: 1 } },
      { $group: { _id: '$_id', visibleAt: { $first: '$visibleAt' } } },
    ];
    const found = await messages.aggregate<Head & { held?: unknown }>(
      messages.union([earliest, [...FORMATS_HELD, { $project: { held: '$_id' } }]]),
    );
    const held = (connection.formats = found.flatMap((each) =>
      'held' in each ? toNumber(each.held) : [],
    ));
    if (formats.every((format) => read.includes(format) || !held.includes(format))) {
      return found.filter((each) => !('held' in each));
    }
  }
}

function isSound({ _id, visibleAt }: Head): boolean {
  return typeof _id === 'string' && !Number.isNaN(toTime(visibleAt));
}

async function heads(messages: Messages, filter: MessageFilter): Promise<Map<string, Date>> {
  const found = (await readHeads(messages, filter, MESSAGE_FORMATS)).filter(isSound);
  return new Map(found.map((head) => [head._id, head.visibleAt]));
}

/** It puts no bound on `visibleAt`, and so meets, at no cost, what lies outside a claim's range. */
export async function nextDue(messages: Messages, topics?: readonly string[]) {
  const filter = { topic: topics && { $in: [...topics] } };
  const read = messages.connection.routed ? readShardedHeads : readHeads;
  let found = await read(messages, filter);
  const damaged = found.filter((head) => !isSound(head));
  for (const { _id } of damaged) {
    // One that is locked or refused can wait for the next look.
    await setAsideFront(messages, { topic: { $eq: _id } }).catch((error) => {
      if (!isOutOfTime(error) && !isRefusal(error)) throw error;
    });
  }
  if (damaged.length > 0) {
    const dated = { ...filter, visibleAt: { $gte: PAUSE_MARKER.visibleAt } };
    // A list that holds a date may still be first. It must not hide its topic: a claim will meet it.
    found = (await read(messages, dated))
      .map((head) => (Array.isArray(head.visibleAt) ? { ...head, visibleAt: new Date(0) } : head))
      .filter(isSound);
  }

  const due = found.filter((head) => !isPauseMarker(head) && head.visibleAt.getTime() < NEVER);
  return new Map(due.map(({ _id, visibleAt }) => [_id, visibleAt.getTime()]));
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
  const size = Math.min(COUNTS.mostInRequest, Math.ceil(pipelines.length / COUNTS.fewestRequests));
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
