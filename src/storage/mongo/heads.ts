// The first `visibleAt` of each topic.
import { DUE_FORMATS, FORMAT } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { toNumber, toTime } from './document.js';
import type { MessageFilter } from './message.schema.js';
import { MOST_PIPELINES, type Messages } from './messages.js';

export interface Head {
  _id: string;
  visibleAt: Date;
}

/** The formats that the collection holds. The server hops from one to the next in the index. */
export const FORMATS_HELD = [{ $sort: { format: 1 } }, { $group: { _id: '$format' } }];

/**
 * The server hops from topic to topic in the index. Each format takes a pipeline, so it
 * reads only those that were held last time, and learns if that still holds.
 */
export async function readHeads(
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

/** A seek for each of these topics, which takes one key from each shard. */
export async function seekHeads(
  messages: Messages,
  filter: MessageFilter,
  topics: readonly unknown[],
): Promise<Head[]> {
  const pipelines = topics.map((topic) => [
    { $match: { format: { $in: DUE_FORMATS }, ...filter, topic: { $eq: topic } } },
    { $sort: { visibleAt: 1 } },
    { $limit: 1 },
    { $project: { _id: { $ifNull: ['$topic', null] }, visibleAt: 1 } },
  ]);
  const found = await mapInParallel(inChunks(pipelines, MOST_PIPELINES), (chunk) =>
    messages.aggregate<Head>(messages.union(chunk)),
  );
  return found.flat();
}

export function isSound({ _id, visibleAt }: Head): boolean {
  return typeof _id === 'string' && !Number.isNaN(toTime(visibleAt));
}
