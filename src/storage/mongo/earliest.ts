// Two ways to read the earliest `visibleAt` of each topic, without reading all its records.
import { DUE_FORMATS, FORMAT } from '../formats.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { toNumber, toTime } from './document.js';
import type { MessageFilter } from './message.schema.js';
import { MAX_PIPELINES, type Messages } from './messages.js';

/** The earliest `visibleAt` of the topic `_id`. */
export interface Earliest {
  _id: string;
  visibleAt: Date;
}

/** Lists the formats in the collection. The server skips from one to the next in the index. */
export const LIST_FORMATS = [{ $sort: { format: 1 } }, { $group: { _id: '$format' } }];

/**
 * Reads all topics in one aggregation, in which the server skips from topic to topic in the index.
 * Each format needs its own pipeline, so this reads only the formats that the collection had last
 * time. The same request lists the present formats, and is repeated if it has left one out.
 */
export async function readEarliest(
  messages: Messages,
  filter: MessageFilter,
  formats = DUE_FORMATS,
): Promise<Earliest[]> {
  const { connection } = messages;
  let known = connection.storedFormats;
  for (;;) {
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
    const found = await messages.aggregate<Earliest & { storedFormat?: unknown }>(
      messages.union([earliest, [...LIST_FORMATS, { $project: { storedFormat: '$_id' } }]]),
    );
    const stored = found.flatMap((each) =>
      'storedFormat' in each ? toNumber(each.storedFormat) : [],
    );
    connection.storedFormats = stored;
    const missedNone = formats.every((format) => read.includes(format) || !stored.includes(format));
    if (missedNone) return found.filter((each) => !('storedFormat' in each));
    known = [...known, ...stored];
  }
}

/** Does one index seek for each of these topics, which reads one index key on each shard. */
export async function seekEarliest(
  messages: Messages,
  filter: MessageFilter,
  topics: readonly unknown[],
): Promise<Earliest[]> {
  const pipelines = topics.map((topic) => [
    { $match: { format: { $in: DUE_FORMATS }, ...filter, topic: { $eq: topic } } },
    { $sort: { visibleAt: 1 } },
    { $limit: 1 },
    { $project: { _id: { $ifNull: ['$topic', null] }, visibleAt: 1 } },
  ]);
  const found = await mapInParallel(inChunks(pipelines, MAX_PIPELINES), (chunk) =>
    messages.aggregate<Earliest>(messages.union(chunk)),
  );
  return found.flat();
}

/** Whether the topic is text and the time is a date, which is not so for a damaged document. */
export function isValid({ _id, visibleAt }: Earliest): boolean {
  return typeof _id === 'string' && !Number.isNaN(toTime(visibleAt));
}
