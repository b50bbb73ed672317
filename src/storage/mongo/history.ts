import type { mongo } from 'mongoose';
import type { Deadline } from '../../core/deadline.js';
import {
  HISTORY_OUTCOMES,
  ranksFrom,
  RECENT_ROWS,
  withAcks,
  type HistoryFilter,
  type HistoryOutcome,
  type HistoryQuery,
  type HistoryRow,
  type HistoryScan,
  type HistorySpan,
  type HistoryStorage,
  type Timing,
} from '../history.js';
import { isDuplicateId, hasOnlyWriteErrors } from './errors.js';
import { createIndexes, postponedWarning, surveyIndexes, type Index } from './indexes.js';
import type { Collection, MessageDocument } from './message.schema.js';
import { Messages } from './messages.js';
import { escapePattern } from './queries.js';
import { HISTORY_TAGS_INDEX, indexTags } from './tags.js';

type HistoryDocument = Partial<Omit<HistoryRow, 'place'>> & { _id: string };

const UNACKED = HISTORY_OUTCOMES.filter((outcome) => outcome !== 'acked');
/** Every other outcome sorts after `'acked'`, so a range matches them all. */
const NOT_ACKED = { outcome: { $gt: 'acked' } };

const INDEXES: Index[] = [
  { name: 'id', key: { id: 1, _id: 1 } },
  { name: 'topic', key: { topic: 1, _id: 1 } },
  { name: 'key', key: { key: 1, _id: 1 }, partialFilterExpression: { key: { $exists: true } } },
  { name: 'outcome', key: { outcome: 1, _id: 1 }, partialFilterExpression: NOT_ACKED },
  { name: 'unacked', key: { topic: 1, outcome: 1, _id: 1 }, partialFilterExpression: NOT_ACKED },
  {
    name: 'rank',
    key: { topic: 1, rank: 1, _id: 1, lateness: 1, duration: 1 },
    partialFilterExpression: { rank: { $gt: 0 } },
  },
];

/** Sends the commands of `Messages` to the history collection. */
class HistoryRows extends Messages {
  override get collection(): Collection {
    return this.connection.history;
  }
}

/** Keeps history rows in the collection `<name>_history`, with each row's `place` as its `_id`. */
export class MongoHistory implements HistoryStorage {
  constructor(
    private readonly messages: (deadline?: Deadline, session?: unknown) => Promise<Messages>,
  ) {}

  async open(deadline?: Deadline): Promise<void> {
    const rows = await this.rows(deadline);
    const survey = await surveyIndexes(rows, INDEXES);
    if (survey.missing.length === 0) return;
    const hasCreated = await createIndexes(rows, survey.missing, survey);
    if (!hasCreated) rows.connection.setup.warn(postponedWarning(rows));
  }

  async indexTags(deadline?: Deadline): Promise<void> {
    await indexTags(await this.rows(deadline), HISTORY_TAGS_INDEX);
  }

  async add(rows: readonly HistoryRow[], session?: unknown, deadline?: Deadline): Promise<void> {
    const writes = rows.map((row) => ({
      insertOne: { document: toDocument(row) as MessageDocument },
    }));
    await (await this.rows(deadline, session)).write(writes).catch((error) => {
      const isRepeat =
        hasOnlyWriteErrors(error) && error.result.getWriteErrors().every(isDuplicateId);
      if (!isRepeat) throw error;
    });
  }

  async find(query: HistoryQuery, deadline?: Deadline): Promise<HistoryRow[]> {
    const { id, idPrefix, topic, key, tag, outcome, before, limit } = query;
    const rows = await this.rows(deadline);
    const $match = {
      id,
      topic,
      key,
      tags: tag,
      outcome,
      _id: before === undefined ? undefined : { $lt: before },
    };
    const newest = (count: number, by = '_id') => [{ $sort: { [by]: -1 } }, { $limit: count }];
    const read = async (stages: mongo.Document[]) =>
      (await rows.aggregate<HistoryDocument>(stages)).map(toRow);
    if (idPrefix === undefined) return read([{ $match }, ...newest(limit)]);
    const prefixed = { $match: withIdPrefix(idPrefix) };
    if ((id ?? key ?? tag) !== undefined) return read([{ $match }, prefixed, ...newest(limit)]);
    const recent = await read([{ $match }, ...newest(RECENT_ROWS), prefixed, { $limit: limit }]);
    if (recent.length === limit) return recent;
    // Sort by a copy of `_id`. Otherwise the planner might choose the `_id` index to avoid the
    // sort, and read all rows in order of time.
    const places = await rows.aggregate<{ place: string }>([
      prefixed,
      { $match },
      { $project: { _id: 0, place: '$_id' } },
      ...newest(limit, 'place'),
    ]);
    return read([{ $match: { _id: { $in: places.map(({ place }) => place) } } }, ...newest(limit)]);
  }

  async scan({ idPrefix, after, limit }: HistoryScan, deadline?: Deadline): Promise<HistoryRow[]> {
    const rows = await this.rows(deadline);
    const pastCursor = after && {
      id: { $gte: after.id },
      $nor: [{ id: after.id, _id: { $lte: after.place } }],
    };
    const found = await rows.aggregate<HistoryDocument>([
      { $match: { $and: [withIdPrefix(idPrefix), pastCursor ?? {}] } },
      { $sort: { id: 1, _id: 1 } },
      { $limit: limit },
    ]);
    return found.map(toRow);
  }

  async remove(filter: HistoryFilter, limit: number, deadline?: Deadline): Promise<number> {
    return this.deleteSome(toFilter(filter), { limit }, deadline);
  }

  async count(span: HistorySpan, deadline?: Deadline) {
    const rows = await this.rows(deadline);
    const found = await rows.aggregate<{ _id: HistoryOutcome | null; count: number }>(
      rows.union([
        [{ $match: inSpan(span) }, { $group: { _id: null, count: { $sum: 1 } } }],
        [
          { $match: { ...inSpan(span), outcome: { $in: UNACKED } } },
          { $group: { _id: '$outcome', count: { $sum: 1 } } },
        ],
      ]),
    );
    const others = found.flatMap(({ _id, count }) =>
      _id ? { outcome: _id, count: Number(count) } : [],
    );
    return withAcks(Number(found.find(({ _id }) => !_id)?.count ?? 0), others);
  }

  async sample(
    span: HistorySpan,
    rank: number,
    limit: number,
    deadline?: Deadline,
  ): Promise<Timing[]> {
    const rows = await this.rows(deadline);
    const found = await rows.aggregate<Partial<Timing>>([
      { $match: { ...inSpan(span), rank: rank > 0 ? { $in: ranksFrom(rank) } : undefined } },
      { $limit: limit },
      { $project: { _id: 0, lateness: 1, duration: 1 } },
    ]);
    return found.map(({ lateness = null, duration = null }) => ({ lateness, duration }));
  }

  async topics(deadline?: Deadline): Promise<string[]> {
    const stages = [{ $sort: { topic: 1 } }, { $group: { _id: '$topic' } }];
    const found = await (await this.rows(deadline)).aggregate<{ _id: string }>(stages);
    return found.map(({ _id }) => _id);
  }

  async prune(span: HistorySpan, limit: number, deadline?: Deadline): Promise<number> {
    return this.deleteSome(inSpan(span), { sort: { _id: 1 }, limit }, deadline);
  }

  /** Deletes by id, so that the statement neither runs long nor lacks the shard key. */
  private async deleteSome(
    filter: mongo.Document,
    first: { sort?: mongo.Sort; limit: number },
    deadline?: Deadline,
  ): Promise<number> {
    const rows = await this.rows(deadline);
    const options = { ...first, projection: { _id: 1 }, batchSize: first.limit + 1 };
    const ids = (await rows.find(filter, options)).map(({ _id }) => _id);
    if (ids.length > 0) await rows.write([{ deleteMany: { filter: { _id: { $in: ids } } } }]);
    return ids.length;
  }

  private async rows(deadline?: Deadline, given?: unknown): Promise<HistoryRows> {
    const { connection, session } = await this.messages(deadline, given);
    return new HistoryRows(connection, deadline, session);
  }
}

function withIdPrefix(idPrefix: string) {
  return { id: { $regex: `^${escapePattern(idPrefix)}` } };
}

function toFilter(filter: HistoryFilter): mongo.Document {
  if ('tag' in filter) return { tags: filter.tag };
  if ('key' in filter) return { key: filter.key };
  return 'places' in filter ? { _id: { $in: filter.places } } : withIdPrefix(filter.idPrefix);
}

function inSpan({ topic, from, before }: HistorySpan) {
  return { topic, _id: { $gte: from, $lt: before } };
}

function toDocument(row: HistoryRow): HistoryDocument {
  return {
    _id: row.place,
    id: row.id,
    topic: row.topic,
    key: row.key ?? undefined,
    tags: row.tags,
    outcome: row.outcome,
    rank: row.rank,
    lateness: row.lateness ?? undefined,
    duration: row.duration ?? undefined,
    details: row.details,
  };
}

function toRow({ _id, ...fields }: HistoryDocument): HistoryRow {
  return {
    place: _id,
    key: null,
    lateness: null,
    duration: null,
    details: null,
    ...fields,
  } as HistoryRow;
}
