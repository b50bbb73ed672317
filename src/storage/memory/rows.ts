import {
  decodePayload,
  encodePayload,
  Format,
  FORMATS,
  MESSAGE_FORMATS,
  Standing,
  type Amendment,
  type Entry,
  type Line,
  type MessageRecord,
  type Payload,
  type Position,
  type Range,
} from '../kit.js';
import { SortedGroups } from './sorted-groups.js';

/**
 * A stored record. Values from the app are kept as BSON bytes, so that each read returns a copy, as
 * a database would.
 */
export type Row = Omit<MessageRecord, EncodedField> & {
  payload: Uint8Array;
  journal?: Uint8Array[];
  report?: Uint8Array;
};

type EncodedField = 'payload' | 'journal' | 'report';

/** The table of the memory backend, with its indexes. */
export class Rows {
  private readonly byId = new Map<string, Row>();
  private readonly byFormat = new Map(
    FORMATS.map((format) => [format, new SortedGroups<Row>(comparePositions)]),
  );
  private readonly lines = new SortedGroups<Row>(
    (a, b) =>
      a.standing! - b.standing! || compareText(a.place!, b.place!) || compareText(a.id, b.id),
  );

  get(id: string): Row | undefined {
    return this.byId.get(id);
  }

  topics(formats = MESSAGE_FORMATS): string[] {
    const names = formats.flatMap((format) => this.byFormat.get(format)!.names());
    return [...new Set(names)].sort(compareText);
  }

  /** Returns the first `limit` rows of a topic in these formats, sorted by `visibleAt` and id. */
  earliest(topic: string, formats = MESSAGE_FORMATS, limit = Infinity): Row[] {
    return formats
      .flatMap((format) => this.byFormat.get(format)!.of(topic).slice(0, limit))
      .sort(comparePositions)
      .slice(0, limit);
  }

  /** Returns the last `limit` rows with `visibleAt <= downFrom`, in descending order. */
  private latest(
    topic: string,
    formats: readonly number[],
    limit: number,
    downFrom: number,
  ): Row[] {
    return formats
      .map((format) => this.byFormat.get(format)!.of(topic))
      .flatMap((rows) => {
        const end = rows.findLastIndex(({ visibleAt }) => visibleAt <= downFrom) + 1;
        return rows.slice(Math.max(0, end - limit), end);
      })
      .sort((a, b) => comparePositions(b, a))
      .slice(0, limit);
  }

  inRange(range: Range): Row[] {
    if ('ids' in range) return range.ids.flatMap((id) => this.get(id) ?? []);
    const { topic, limit } = range;
    if ('keys' in range) return range.keys.flatMap((key) => this.inLine({ topic, key }, limit));
    return range.downFrom === undefined
      ? this.earliest(topic, range.formats, limit)
      : this.latest(topic, range.formats, limit, range.downFrom);
  }

  private inLine(line: Line, limit: number): Row[] {
    const first = this.lines.of(lineName(line)).slice(0, limit);
    return first.filter(({ standing }) => standing !== Standing.aside);
  }

  set(row: Row): void {
    const { id, format, topic, key } = row;
    this.delete(id);
    this.byId.set(id, row);
    this.byFormat.get(format)?.add(topic, row);
    if (key !== undefined) this.lines.add(lineName({ topic, key }), row);
  }

  delete(id: string): boolean {
    const row = this.byId.get(id);
    if (!row) return false;
    const { format, topic, key } = row;
    this.byFormat.get(format)?.delete(topic, row);
    if (key !== undefined) this.lines.delete(lineName({ topic, key }), row);
    return this.byId.delete(id);
  }
}

function lineName({ topic, key }: Line): string {
  return `${topic}\0${key}`;
}

export function compareText(a: string, b: string): number {
  if (a < b) return -1;
  return a > b ? 1 : 0;
}

export function comparePositions(a: Position, b: Position): number {
  return a.visibleAt - b.visibleAt || compareText(a.id, b.id);
}

export function toRow({ payload, journal, report, ...rest }: MessageRecord): Row {
  return {
    ...copy(rest),
    payload: payload ? encodePayload(payload) : new Uint8Array(),
    ...(journal && { journal: journal.map(encodePayload) }),
    ...(report && { report: encodePayload(report) }),
  };
}

export function toRecord({ payload, journal, report, ...rest }: Row): MessageRecord {
  return {
    ...copy(rest),
    payload: decodePayload(payload),
    ...(journal && { journal: journal.map(decodePayload) as Entry[] }),
    ...(report && { report: decodePayload(report)! }),
  };
}

/** Converts a message to the mark that `Settlement.leavesMark` describes. */
export function toMark(row: Row, payload?: Payload): Row {
  const version = payload ? `${row.version}:mark` : row.version;
  const mark = { ...row, format: Format.mark, version, payload: encodePayload(payload ?? {}) };
  for (const name of ['key', 'place', 'standing', 'journal', 'summary', 'report'] as const) {
    delete mark[name];
  }
  return mark;
}

/** Copies the fields that are not encoded, so that a row shares no object with its caller. */
function copy({ terms, summary, ...rest }: Omit<MessageRecord, EncodedField>) {
  const json = <T>(value: T) => (value === null ? value : (JSON.parse(JSON.stringify(value)) as T));
  return {
    ...rest,
    ...(terms && { terms: json(terms) }),
    ...(summary && { summary: json(summary) }),
    schedule: json(rest.schedule),
    retry: json(rest.retry),
    lastError: json(rest.lastError),
  };
}

/** Returns the row with the amendment applied, or `undefined` if its conditions do not match. */
export function amended(
  row: Row,
  { version, token, seen, keepsFormat, entries, set }: Amendment,
): Row | undefined {
  if (row.version !== version || row.token !== token) return undefined;
  if (seen !== undefined && seen?.revision !== row.summary?.revision) return undefined;
  const { format, summary, report, attempts, visibleAt } = set;
  return {
    ...row,
    format: keepsFormat ? row.format : format,
    ...(entries.length > 0 && { journal: [...(row.journal ?? []), ...entries.map(encodePayload)] }),
    ...(summary && { summary: { ...summary } }),
    ...(report && { report: encodePayload(report) }),
    ...(attempts !== undefined && { attempts, lastError: null }),
    ...(visibleAt !== undefined && { visibleAt, token: null, leaseEnd: null }),
  };
}
