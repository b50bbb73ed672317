import { type Outline, type Range, toOutline } from '../extension.js';
import { inChunks, mapInParallel } from '../parallel.js';
import { Standing } from '../record.js';
import { toNumber, toRecord } from './document.js';
import { type MessageDocument, PAUSE_MARKER } from './message.schema.js';
import { MAX_PIPELINES, type Messages } from './messages.js';

/**
 * The shared scan reads at most this many records for each key, on average. A key that the scan
 * does not finish gets its own seek.
 */
const SCAN_PER_KEY = 8;

const OUTLINE = {
  $project: {
    format: 1,
    topic: 1,
    version: 1,
    dueAt: 1,
    visibleAt: 1,
    attempts: 1,
    leaseEnd: 1,
    key: 1,
    place: 1,
    standing: 1,
    size: { $bsonSize: '$$ROOT' },
  },
};

type Lines = Extract<Range, { keys: unknown }>;

export async function peek(messages: Messages, range: Range): Promise<Outline[]> {
  if ('ids' in range) return read(messages, [[{ $match: { _id: { $in: range.ids } } }]]);
  if ('keys' in range) {
    return messages.connection.sharded
      ? readLinesTwice(messages, range)
      : readLines(messages, range);
  }
  const { topic, formats, limit, downFrom } = range;
  const direction = downFrom === undefined ? 1 : -1;
  const $lte = downFrom === undefined ? undefined : new Date(downFrom);
  const $match = {
    format: { $in: formats },
    topic,
    visibleAt: { $gt: PAUSE_MARKER.visibleAt, $lte },
  };
  return read(messages, [
    [{ $match }, { $sort: { visibleAt: direction, _id: direction } }, { $limit: limit }],
  ]);
}

/**
 * Reads the head of each key's line. One seek costs as much as reading dozens of records, so short
 * lines are read together in one scan.
 */
async function readLines(messages: Messages, { topic, keys, limit }: Lines): Promise<Outline[]> {
  const headOf = (key: unknown, $limit: number) => [
    { $match: { key, topic, standing: { $lt: Standing.aside } } },
    { $sort: { key: 1, topic: 1, standing: 1, place: 1 } },
    { $limit },
  ];
  const lines = new Map<string | undefined, Outline[]>();
  let unread = keys;
  if (keys.length > 1) {
    const scanLimit = keys.length * Math.min(limit, SCAN_PER_KEY) + 1;
    const scanned = await read(messages, [headOf({ $in: keys }, scanLimit)]);
    for (const outline of scanned) {
      const line = lines.get(outline.key) ?? [];
      if (line.length < limit) lines.set(outline.key, [...line, outline]);
    }
    // If the scan reached its limit, its last line may be incomplete, and later keys are unread.
    const truncatedKey = scanned[scanLimit - 1]?.key;
    if (truncatedKey !== undefined) lines.delete(truncatedKey);
    unread = truncatedKey === undefined ? [] : keys.filter((key) => !lines.has(key));
  }
  const sought = await mapInParallel(inChunks(unread, MAX_PIPELINES), (chunk) =>
    read(
      messages,
      chunk.map((key) => headOf(key, limit)),
    ),
  );
  return [...lines.values(), ...sought].flat();
}

/**
 * Reads lines on a sharded cluster. The shards are read at different moments, so one read may see a
 * message and miss the one that was stored just before it. A second read sees every message that
 * was stored before those that the first read saw.
 */
async function readLinesTwice(messages: Messages, range: Lines): Promise<Outline[]> {
  const seen = new Map<string | undefined, { count: number; last: string }>();
  for (const { key, place = '' } of await readLines(messages, range)) {
    const { count = 0, last = '' } = seen.get(key) ?? {};
    seen.set(key, { count: count + 1, last: place > last ? place : last });
  }
  const keys = range.keys.filter((key) => seen.has(key));
  return (await readLines(messages, { ...range, keys })).filter(({ key, place = '' }) => {
    const { count, last } = seen.get(key)!;
    return count === range.limit || place <= last;
  });
}

async function read(messages: Messages, pipelines: object[][]): Promise<Outline[]> {
  const stages = [...messages.union(pipelines), OUTLINE];
  const found = await messages.aggregate<MessageDocument & { size: number }>(stages);
  return found.map((document) => toOutline(toRecord(document), toNumber(document.size)));
}
