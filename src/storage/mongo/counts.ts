import type { mongo } from 'mongoose';
import { NEVER } from '../../core/schedule/schedule.js';
import { FORMAT } from '../record.js';
import type { HistogramQuery, TopicCount } from '../storage.js';
import { setAsideFront } from './damage.js';
import { toTime } from './document.js';
import {
  isPauseMarker,
  PAUSE_MARKER,
  type MessageFilter,
  type Messages,
} from './message.schema.js';
import { mapInParallel } from './parallel.js';

interface Head {
  _id: string;
  visibleAt: Date;
}

/** The first `visibleAt` of each topic. The server hops from topic to topic in the index. */
function readHeads(messages: Messages, filter: MessageFilter): Promise<Head[]> {
  const stages = [
    { $match: { format: FORMAT, ...filter } },
    { $sort: { format: 1, topic: 1, visibleAt: 1 } },
    { $group: { _id: '$topic', visibleAt: { $first: '$visibleAt' } } },
  ];
  return messages.aggregate<Head>(stages, { batchSize: 100_000 }).toArray();
}

function isSound({ _id, visibleAt }: Head): boolean {
  return typeof _id === 'string' && !Number.isNaN(toTime(visibleAt));
}

async function heads(messages: Messages, filter: MessageFilter): Promise<Map<string, Date>> {
  const found = (await readHeads(messages, filter)).filter(isSound);
  return new Map(found.map((head) => [head._id, head.visibleAt]));
}

/** It puts no bound on `visibleAt`, and so meets, at no cost, what lies outside a claim's range. */
export async function nextDue(messages: Messages, topics?: readonly string[]) {
  const filter = { topic: topics && { $in: [...topics] } };
  let found = await readHeads(messages, filter);
  const damaged = found.filter((head) => !isSound(head));
  for (const { _id } of damaged) await setAsideFront(messages, { topic: { $eq: _id } });
  if (damaged.length > 0) found = (await readHeads(messages, filter)).filter(isSound);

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

  return mapInParallel([...new Set([...paused.keys(), ...first.keys()])], countTopic);
}

export async function histogram(messages: Messages, query: HistogramQuery, now: number) {
  const { topic, from, step, steps } = query;
  const edge = (index: number) => new Date(Math.min(NEVER, from + index * step));
  const running = await countGroups<number>(
    messages,
    { leaseEnd: { $gt: new Date(now) }, $expr: OWN_FORMAT, topic, visibleAt: { $gte: edge(0) } },
    { $floor: { $divide: [{ $subtract: ['$visibleAt', edge(0)] }, step] } },
  );
  // A count for each step: arithmetic on every key of the index takes several times as long.
  return mapInParallel([...Array(steps).keys()], async (index) => {
    const visibleAt = { $gte: edge(index), $lt: edge(index + 1) };
    const all = Number(await messages.countDocuments({ format: FORMAT, topic, visibleAt }));
    return Math.max(0, all - (running.get(index) ?? 0));
  });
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
