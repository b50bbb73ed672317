import type { mongo } from 'mongoose';
import { NEVER } from '../../core/schedule/schedule.js';
import { toDeath, type DeathQuery } from '../extension.js';
import { formatsOf, MESSAGE_FORMATS, spansFormats } from '../formats.js';
import type { MessageRecord } from '../record.js';
import type { Filter, ListQuery } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { toRecord } from './document.js';
import {
  PAUSE_MARKER,
  withoutIndex,
  type MessageFilter,
  type MessageWrite,
} from './message.schema.js';
import type { Messages } from './messages.js';

/** The number of documents that a bulk operation reads, and then writes, at a time. */
export const CHUNK = 2_000;

export async function listRecords(messages: Messages, query: ListQuery, now: number) {
  if (query.recurring || query.only === 'retrying') {
    await messages.connection.setup.ensureOnDemandIndexes();
  }
  const filter = toFilter(query, now);
  const records: MessageRecord[] = [];
  for (const [range, sort] of rangesAfter(query)) {
    const limit = query.limit - records.length;
    if (limit === 0) break;
    const options = { sort, limit, batchSize: limit + 1 };
    records.push(...(await messages.find({ $and: [filter, range] }, options)).map(toRecord));
  }
  return records;
}

export async function listDeaths(messages: Messages, { topic, below, limit }: DeathQuery) {
  await messages.connection.setup.ensureOnDemandIndexes();
  const at = new Date(below?.at ?? NEVER);
  const filter = {
    visibleAt: { $gte: new Date(NEVER) },
    'lastError.at': { $lte: at },
    // No index can serve these conditions, so the planner chooses `pitstop_died`, which has the
    // order of the sort.
    $expr: {
      $and: [
        withoutIndex(MESSAGE_FORMATS),
        topic === undefined || { $in: ['$topic', { $literal: [topic] }] },
      ],
    },
    $nor: below && [{ 'lastError.at': at, _id: { $gte: below.id } }],
  };
  const found = await messages.find(filter, {
    projection: { topic: 1, scheduleId: 1, 'lastError.message': 1, 'lastError.at': 1 },
    sort: { 'lastError.at': -1, _id: -1 },
    limit,
    batchSize: limit + 1,
  });
  return found.map((document) => toDeath(toRecord(document)));
}

/**
 * Returns the records after the page cursor as a list of plain index ranges, in order, each with
 * its sort. With one `$or` of the ranges, the server may sort all matches in memory. It also does
 * so for a range over several formats whose sort names a field with only one value in that range,
 * so each sort leaves such fields out.
 */
function rangesAfter({ after, idPrefix, topic }: ListQuery): [MessageFilter, mongo.Sort][] {
  const byId = { _id: 1 } as const;
  const byTime = { visibleAt: 1, ...byId } as const;
  const byAll = topic === undefined ? ({ topic: 1, ...byTime } as const) : byTime;
  // With an empty prefix the index of `_id` spans the whole collection. A condition on `topic` lets
  // the planner choose a partial index that begins with that field instead.
  const inAnyTopic = idPrefix === '' && { topic: { $gte: '' } };
  const later = after && { _id: { $gt: after.id } };
  if (idPrefix !== undefined) return [[{ ...inAnyTopic, ...later }, byId]];
  if (!after) return [[{}, byAll]];
  const visibleAt = new Date(after.visibleAt);
  return [
    [{ topic: after.topic, visibleAt, _id: { $gt: after.id } }, byId],
    [{ topic: after.topic, visibleAt: { $gt: visibleAt } }, byTime],
    [{ topic: { $gt: after.topic } }, byAll],
  ];
}

/**
 * Writes the records that match `filter` one chunk at a time, by id, so that no statement runs long
 * or lacks the shard key. `alreadyWritten` identifies a record that was written and has since come
 * to match `filter` again, which must not be written twice.
 */
export async function writeInChunks(
  messages: Messages,
  filter: MessageFilter,
  write: (chunk: MessageFilter) => MessageWrite,
  alreadyWritten: MessageFilter,
): Promise<number> {
  let written = 0;
  for await (const found of messages.scan(filter, { projection: { _id: 1 }, batchSize: CHUNK })) {
    const chunk = { _id: { $in: found.map(({ _id }) => _id) }, ...stillMatching(filter) };
    const unwritten = { ...chunk, $nor: [...chunk.$nor, alreadyWritten] };
    let isFirstTry = true;
    const { matchedCount } = await repeatUntilNoneMissed(messages, [unwritten], () => {
      const target = isFirstTry ? chunk : unwritten;
      isFirstTry = false;
      return messages.write([write(target)]);
    });
    written += matchedCount;
  }
  return written;
}

/**
 * Wraps `filter` in a double negation, which no index can serve. The server then checks each record
 * against it again, but still finds the records by `_id`.
 */
export function stillMatching(filter: MessageFilter): { $nor: MessageFilter[] } {
  return { $nor: [{ $nor: [filter] }] };
}

export function toFilter(filter: Filter, now: number): MessageFilter {
  const { topic, state, idPrefix, key, ids, tag, recurring, only } = filter;
  const formats = formatsOf(filter);
  const prefixed = idPrefix ? { $regex: `^${escapePattern(idPrefix)}` } : undefined;
  const common = {
    topic,
    tags: tag,
    _id: ids ? { $in: [...ids], ...prefixed } : prefixed,
    schedule: recurring === undefined ? undefined : { $exists: recurring },
    ...(only === 'retrying' && { lastError: { $exists: true }, attempts: { $gt: 0 } }),
  };
  const running = { $gt: new Date(now) };
  const never = new Date(NEVER);
  const unindexed = { $expr: withoutIndex(formats), ...common, key };
  const hasBetterIndex = spansFormats(filter) || isPrefixAlone(filter);
  const base = hasBetterIndex ? unindexed : { format: { $in: [...formats] }, ...common };
  switch (state) {
    case 'running':
      return { ...unindexed, leaseEnd: running };
    case 'dead':
      return { ...base, visibleAt: { $gte: never } };
    case 'scheduled':
      return {
        ...base,
        visibleAt: {
          $gt: PAUSE_MARKER.visibleAt,
          $lt: only === 'overdue' ? new Date(now + 1) : never,
        },
        leaseEnd: { $not: running },
      };
    case undefined:
      return { ...base, visibleAt: { $gt: PAUSE_MARKER.visibleAt } };
  }
}

/**
 * Whether `filter` must be served by the index of `_id`. If the server sorted the entries of
 * `pitstop_visible` by id instead, it would leave out a record whose `visibleAt` changes before the
 * record is fetched. A running child could then survive the removal of its parent.
 */
function isPrefixAlone({ idPrefix, topic, state, priority }: Filter): boolean {
  return Boolean(idPrefix) && topic === undefined && state === undefined && priority === undefined;
}

export function escapePattern(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}
