import type { mongo } from 'mongoose';
import { NEVER } from '../../schedule/schedule.js';
import { FORMAT } from '../record.js';
import type { HistogramQuery, TopicCount } from '../storage.js';
import {
  isPauseMarker,
  PAUSE_MARKER,
  type MessageFilter,
  type Messages,
} from './message.schema.js';

const PARALLEL_COUNTS = 4;

/** The first `visibleAt` of each topic. The server hops from topic to topic in the index. */
async function heads(messages: Messages, filter: MessageFilter): Promise<Map<string, Date>> {
  const cursor = messages.aggregate<{ _id: string; visibleAt: Date }>(
    [
      { $match: { format: FORMAT, ...filter } },
      { $sort: { format: 1, topic: 1, visibleAt: 1 } },
      { $group: { _id: '$topic', visibleAt: { $first: '$visibleAt' } } },
    ],
    { batchSize: 100_000 },
  );
  const found = (await cursor.toArray()).filter((head) => typeof head._id === 'string');
  return new Map(found.map((head) => [head._id, head.visibleAt]));
}

export async function nextDue(messages: Messages, topics?: readonly string[]) {
  const found = await heads(messages, {
    topic: topics && { $in: [...topics] },
    visibleAt: { $lt: new Date(NEVER) },
  });
  const due = [...found].filter(([, visibleAt]) => !isPauseMarker({ visibleAt }));
  return new Map(due.map(([topic, visibleAt]) => [topic, visibleAt.getTime()]));
}

export async function countByTopic(messages: Messages, now: number): Promise<TopicCount[]> {
  const at = new Date(now);
  const never = new Date(NEVER);
  const [paused, first, dead, running] = await Promise.all([
    heads(messages, { visibleAt: PAUSE_MARKER.visibleAt }),
    heads(messages, { visibleAt: { $gt: PAUSE_MARKER.visibleAt } }),
    heads(messages, { visibleAt: { $gte: never } }),
    countGroups<string>(messages, { leaseEnd: { $gt: at }, $expr: OWN_FORMAT }, '$topic'),
  ]);

  // A count of one index range reads no documents, and takes half the time of a `$group`.
  const count = (topic: string, visibleAt: mongo.FilterOperators<Date>) =>
    messages.countDocuments({ format: FORMAT, topic, visibleAt }).then(Number);
  const countTopic = async (topic: string): Promise<TopicCount> => {
    const head = Number(first.get(topic) ?? NEVER);
    const overdue = head <= now ? await count(topic, { $gt: PAUSE_MARKER.visibleAt, $lte: at }) : 0;
    const later = head < NEVER ? await count(topic, { $gt: at, $lt: never }) : 0;
    return {
      topic,
      scheduled: overdue + Math.max(0, later - (running.get(topic) ?? 0)),
      overdue,
      running: running.get(topic) ?? 0,
      dead: dead.has(topic) ? await count(topic, { $gte: never }) : 0,
      oldestOverdueAt: overdue > 0 ? head : null,
      paused: paused.has(topic),
    };
  };

  const counts: TopicCount[] = [];
  const topics = new Set([...paused.keys(), ...first.keys()]).values();
  const work = async () => {
    for (const topic of topics) counts.push(await countTopic(topic));
  };
  await Promise.all(Array.from({ length: PARALLEL_COUNTS }, work));
  return counts;
}

export async function histogram(messages: Messages, query: HistogramQuery, now: number) {
  const { topic, step, steps } = query;
  const from = new Date(query.from);
  const visibleAt = { $gte: from, $lt: new Date(Math.min(NEVER, query.from + step * steps)) };
  const index = { $floor: { $divide: [{ $subtract: ['$visibleAt', from] }, step] } };
  const [all, running] = await Promise.all([
    countGroups<number>(messages, { format: FORMAT, topic, visibleAt }, index),
    countGroups<number>(
      messages,
      { leaseEnd: { $gt: new Date(now) }, $expr: OWN_FORMAT, topic, visibleAt },
      index,
    ),
  ]);
  return Array.from({ length: steps }, (_, at) =>
    Math.max(0, (all.get(at) ?? 0) - (running.get(at) ?? 0)),
  );
}

/** In a form that no index serves, which leaves the planner only the small index of leases. */
export const OWN_FORMAT = { $in: ['$format', [FORMAT]] };

async function countGroups<K>(messages: Messages, filter: MessageFilter, key: unknown) {
  const cursor = messages.aggregate<{ _id: K; count: number }>([
    { $match: filter },
    { $group: { _id: key, count: { $sum: 1 } } },
  ]);
  return new Map((await cursor.toArray()).map(({ _id, count }) => [_id, Number(count)]));
}
