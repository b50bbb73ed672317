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

/** The documents that a bulk operation reads, and then writes, at a time. */
export const CHUNK = 2_000;

export async function listRecords(messages: Messages, query: ListQuery, now: number) {
  if (query.recurring || query.only === 'retrying') {
    await messages.connection.setup.readyForInquiry(messages.deadline);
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
  await messages.connection.setup.readyForInquiry(messages.deadline);
  const at = new Date(below?.at ?? NEVER);
  const filter = {
    visibleAt: { $gte: new Date(NEVER) },
    'lastError.at': { $lte: at },
    // No index serves these, which leaves the planner only the one in this order.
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
 * What follows the cursor, as plain index ranges in order: an `$or` of them may be sorted whole.
 * So is a range over several formats whose sort names a field that has only one value in it.
 */
function rangesAfter({ after, idPrefix, topic }: ListQuery): [MessageFilter, mongo.Sort][] {
  const byId = { _id: 1 } as const;
  const byTime = { visibleAt: 1, ...byId } as const;
  const byAll = topic === undefined ? ({ topic: 1, ...byTime } as const) : byTime;
  if (idPrefix !== undefined) return [[after ? { _id: { $gt: after.id } } : {}, byId]];
  if (!after) return [[{}, byAll]];
  const visibleAt = new Date(after.visibleAt);
  return [
    [{ topic: after.topic, visibleAt, _id: { $gt: after.id } }, byId],
    [{ topic: after.topic, visibleAt: { $gt: visibleAt } }, byTime],
    [{ topic: { $gt: after.topic } }, byAll],
  ];
}

/**
 * Writes what matches a chunk at a time, by id, so that no statement is long or unsharded.
 * A record that matches `unless` has been written, and has come to match `filter` again since.
 */
export async function writeInChunks(
  messages: Messages,
  filter: MessageFilter,
  write: (chunk: MessageFilter) => MessageWrite,
  unless: MessageFilter,
): Promise<number> {
  let written = 0;
  for await (const found of messages.scan(filter, { projection: { _id: 1 }, batchSize: CHUNK })) {
    const chunk = { _id: { $in: found.map(({ _id }) => _id) }, ...stillMatching(filter) };
    const owed = { ...chunk, $nor: [...chunk.$nor, unless] };
    let rounds = 0;
    const { matchedCount } = await repeatUntilNoneMissed(messages, [owed], () =>
      messages.write([write(rounds++ === 0 ? chunk : owed)]),
    );
    written += matchedCount;
  }
  return written;
}

/** The two `$nor`s check each record again without tempting the planner away from `_id`. */
export function stillMatching(filter: MessageFilter): { $nor: MessageFilter[] } {
  return { $nor: [{ $nor: [filter] }] };
}

export function toFilter(filter: Filter, now: number): MessageFilter {
  const { topic, state, idPrefix, key, ids, recurring, only } = filter;
  const formats = formatsOf(filter);
  const prefixed = idPrefix ? { $regex: `^${escapePattern(idPrefix)}` } : undefined;
  const common = {
    topic,
    _id: ids ? { $in: [...ids], ...prefixed } : prefixed,
    schedule: recurring === undefined ? undefined : { $exists: recurring },
    ...(only === 'retrying' && { lastError: { $exists: true }, attempts: { $gt: 0 } }),
  };
  const running = { $gt: new Date(now) };
  const never = new Date(NEVER);
  const unindexed = { $expr: withoutIndex(formats), ...common, key };
  const own = spansFormats(filter) ? unindexed : { format: { $in: [...formats] }, ...common };
  switch (state) {
    case 'running':
      return { ...unindexed, leaseEnd: running };
    case 'dead':
      return { ...own, visibleAt: { $gte: never } };
    case 'scheduled':
      return {
        ...own,
        visibleAt: {
          $gt: PAUSE_MARKER.visibleAt,
          $lt: only === 'overdue' ? new Date(now + 1) : never,
        },
        leaseEnd: { $not: running },
      };
    case undefined:
      return { ...own, visibleAt: { $gt: PAUSE_MARKER.visibleAt } };
  }
}

export function escapePattern(text: string): string {
  return text.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
}
