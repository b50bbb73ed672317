import {
  decodePayload,
  encodePayload,
  type HistoryFilter,
  type HistoryOutcome,
  type HistoryQuery,
  type HistoryRow,
  type HistoryScan,
  type HistorySpan,
  type HistoryStorage,
  type Timing,
} from '../kit.js';
import { compareText } from './rows.js';
import { SortedGroups } from './sorted-groups.js';

type Row = Omit<HistoryRow, 'details'> & { details: Uint8Array };

/** The history of the memory backend. It keeps the rows of each topic sorted by `place`. */
export class MemoryHistory implements HistoryStorage {
  private readonly places = new Set<string>();
  private readonly byTopic = new SortedGroups<Row>((a, b) => compareText(a.place, b.place));

  async open(): Promise<void> {}

  async indexTags(): Promise<void> {}

  async add(rows: readonly HistoryRow[]): Promise<void> {
    for (const row of rows) {
      if (this.places.has(row.place)) continue;
      this.places.add(row.place);
      this.byTopic.add(row.topic, { ...row, details: encodePayload(row.details ?? {}) });
    }
  }

  async find(query: HistoryQuery): Promise<HistoryRow[]> {
    return this.matching(query)
      .sort((a, b) => compareText(b.place, a.place))
      .slice(0, query.limit)
      .map(decode);
  }

  async scan({ idPrefix, after, limit }: HistoryScan): Promise<HistoryRow[]> {
    type Position = NonNullable<HistoryScan['after']>;
    const compare = (a: Position, b: Position) =>
      compareText(a.id, b.id) || compareText(a.place, b.place);
    return this.matching({ idPrefix })
      .filter((row) => !after || compare(row, after) > 0)
      .sort(compare)
      .slice(0, limit)
      .map(decode);
  }

  async remove(filter: HistoryFilter, limit: number): Promise<number> {
    const rows =
      'places' in filter
        ? this.matching({}).filter(({ place }) => filter.places.includes(place))
        : this.matching(filter);
    return this.delete(rows.slice(0, limit));
  }

  async count(span: HistorySpan): Promise<Partial<Record<HistoryOutcome, number>>> {
    const counts: Partial<Record<HistoryOutcome, number>> = {};
    for (const { outcome } of this.within(span)) counts[outcome] = (counts[outcome] ?? 0) + 1;
    return counts;
  }

  async sample(span: HistorySpan, rank: number, limit: number): Promise<Timing[]> {
    return this.within(span)
      .filter((row) => row.rank >= rank)
      .slice(0, limit)
      .map(({ lateness, duration }) => ({ lateness, duration }));
  }

  async topics(): Promise<string[]> {
    return this.byTopic.names();
  }

  async prune(span: HistorySpan, limit: number): Promise<number> {
    return this.delete(this.within(span).slice(0, limit));
  }

  private matching(query: Omit<HistoryQuery, 'limit'>): Row[] {
    const { topic, idPrefix = '', tag, before } = query;
    const given = (['id', 'key', 'outcome'] as const).filter((name) => query[name] !== undefined);
    return (topic === undefined ? this.byTopic.names() : [topic])
      .flatMap((name) => this.byTopic.of(name))
      .filter(
        (row) => row.id.startsWith(idPrefix) && given.every((name) => row[name] === query[name]),
      )
      .filter((row) => tag === undefined || row.tags?.includes(tag))
      .filter((row) => before === undefined || row.place < before);
  }

  private delete(rows: Row[]): number {
    for (const row of rows) {
      this.places.delete(row.place);
      this.byTopic.delete(row.topic, row);
    }
    return rows.length;
  }

  private within({ topic, from, before }: HistorySpan): Row[] {
    const rows = this.byTopic.of(topic);
    // `prune` is called often and usually finds nothing, so avoid the scan in that case.
    if (!rows[0] || rows[0].place >= before) return [];
    return rows.filter(({ place }) => place >= from && place < before);
  }
}

function decode(row: Row): HistoryRow {
  return { ...row, details: decodePayload(row.details) };
}
