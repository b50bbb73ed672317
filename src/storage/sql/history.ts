import type { Deadline } from '../../core/deadline.js';
import {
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
import { idPrefixCondition } from './conditions.js';
import { distinctTopicsStatement } from './reads.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';
import { decodeDetails, encodeDetails } from './tags.js';

export const HISTORY_TYPES = {
  place: 'text',
  id: 'text',
  topic: 'text',
  key: 'text',
  outcome: 'text',
  rank: 'bigint',
  lateness: 'bigint',
  duration: 'bigint',
  details: 'bytea',
};
export const HISTORY_COLUMNS = raw(Object.keys(HISTORY_TYPES).join(', '));

export type StoredHistoryRow = Omit<HistoryRow, 'details' | 'tags'> & { details: Uint8Array };

// These are literals and not parameters, because a planner uses a partial index only if the query
// repeats the index's condition.
const UNACKED = raw("outcome <> 'acked'");
const RANKED = raw('rank > 0');

const INDEXES = {
  _history_id: sql`(id, place)`,
  _history_topic: sql`(topic, place)`,
  _history_key: sql`(key, place) WHERE key IS NOT NULL`,
  _history_outcome: sql`(outcome, place) WHERE ${UNACKED}`,
  _history_unacked: sql`(topic, outcome, place) WHERE ${UNACKED}`,
  _history_rank: sql`(topic, rank, place, lateness, duration) WHERE ${RANKED}`,
};
export type HistoryIndex = keyof typeof INDEXES;

export function createHistoryStatements(tables: Tables, { key, bytes }: Dialect): Sql[] {
  return [
    sql`CREATE TABLE IF NOT EXISTS ${tables.history} (
      lateness bigint,
      duration bigint,
      rank integer NOT NULL,
      place ${key} NOT NULL PRIMARY KEY,
      id ${key} NOT NULL,
      topic ${key} NOT NULL,
      key ${key},
      outcome text NOT NULL,
      details ${bytes} NOT NULL
    )`,
    ...Object.entries(INDEXES).map(
      ([suffix, on]) =>
        sql`CREATE INDEX IF NOT EXISTS ${tables.quoted(suffix)} ON ${tables.history} ${on}`,
    ),
  ];
}

/** The base class for history in SQLite and PostgreSQL, with the queries that both share. */
export abstract class SqlHistory implements HistoryStorage {
  abstract open(deadline?: Deadline): Promise<void>;

  abstract indexTags(deadline?: Deadline): Promise<void>;

  protected abstract readonly tables: Tables;

  protected abstract insert(
    rows: StoredHistoryRow[],
    session: unknown,
    deadline?: Deadline,
  ): Promise<void>;

  /** Runs a statement and returns its rows, or no rows if the table is missing. */
  protected abstract read<T>(statement: Sql, deadline?: Deadline): Promise<T[]>;

  /**
   * Returns the table for a `FROM`, with any hint that the planner needs to use `index`. The
   * default is the primary key, `place`.
   */
  protected abstract tableFor(index?: HistoryIndex): Sql;

  /** Builds the condition that a row has this tag. */
  protected abstract hasTag(tag: string): Sql;

  /** The locking clause for a select of rows that are about to be deleted. */
  protected abstract readonly lockClause: Sql;

  add(rows: readonly HistoryRow[], session?: unknown, deadline?: Deadline): Promise<void> {
    const stored = rows.map((row) => ({ ...row, details: encodeDetails(row) }));
    return this.insert(stored, session, deadline);
  }

  async find(query: HistoryQuery, deadline?: Deadline): Promise<HistoryRow[]> {
    const { history } = this.tables;
    const newest = sql`ORDER BY place DESC LIMIT ${query.limit}`;
    const read = (places: Sql) =>
      this.readRows(sql`${history} WHERE place IN (${places}) ${newest}`, deadline);
    const from = (table: Sql, given: HistoryQuery) =>
      sql`FROM ${table} WHERE ${this.conditionOf(given)}`;
    const { idPrefix, ...rest } = query;
    const table = this.tableFor(indexFor(rest));
    // No index is sorted by `place || ''`, so the planner uses the index of the filter, and does
    // not scan all the rows in order of time.
    const newestOfAll = sql`ORDER BY place || '' DESC LIMIT ${query.limit}`;
    if (query.tag !== undefined) {
      return read(sql`SELECT place ${from(table, query)} ${newestOfAll}`);
    }
    if (idPrefix === undefined || (query.id ?? query.key) !== undefined) {
      return read(sql`SELECT place ${from(table, query)} ${newest}`);
    }
    // Search the newest rows first, which is enough for a common prefix (see `RECENT_ROWS`).
    const recent = await read(sql`
      SELECT place FROM (
        SELECT id, place ${from(table, rest)} ORDER BY place DESC LIMIT ${RECENT_ROWS}
      ) AS recent WHERE ${idPrefixCondition(idPrefix)} ${newest}`);
    if (recent.length === query.limit) return recent;
    return read(sql`SELECT place ${from(this.tableFor('_history_id'), query)} ${newestOfAll}`);
  }

  scan({ idPrefix, after, limit }: HistoryScan, deadline?: Deadline): Promise<HistoryRow[]> {
    const pastCursor = after ? sql`(id, place) > (${after.id}, ${after.place})` : sql`TRUE`;
    return this.readRows(
      sql`${this.tableFor('_history_id')} WHERE ${pastCursor} AND ${idPrefixCondition(idPrefix)}
          ORDER BY id, place LIMIT ${limit}`,
      deadline,
    );
  }

  async remove(filter: HistoryFilter, limit: number, deadline?: Deadline): Promise<number> {
    const { history } = this.tables;
    const condition =
      'places' in filter ? sql`place IN (${join(filter.places)})` : this.conditionOf(filter);
    // The planner expects a tag to be common, so with a `LIMIT` that it can see, it would read the
    // table from its start in the hope of enough matches.
    const statement = sql`
      WITH ${this.tables.quoted('_found')} AS MATERIALIZED (SELECT place FROM ${history} WHERE ${condition})
      DELETE FROM ${history} WHERE place IN (SELECT place FROM ${this.tables.quoted('_found')} LIMIT ${limit})
      RETURNING 1 AS deleted`;
    return (await this.read(statement, deadline)).length;
  }

  async count(span: HistorySpan, deadline?: Deadline) {
    const others = raw("('nacked', 'snoozed', 'dead', 'expired', 'cancelled')");
    const rows = await this.read<{ outcome: HistoryOutcome; count: number }>(
      sql`SELECT 'acked' AS outcome, count(*) AS count
          FROM ${this.tableFor('_history_topic')} WHERE ${spanCondition(span)}
          UNION ALL SELECT outcome, count(*) FROM ${this.tableFor('_history_unacked')}
          WHERE ${spanCondition(span)} AND ${UNACKED} AND outcome IN ${others} GROUP BY outcome`,
      deadline,
    );
    // The row that is labelled 'acked' counts all outcomes. `withAcks` subtracts the others.
    const total = rows.find(({ outcome }) => outcome === 'acked')?.count ?? 0;
    return withAcks(
      total,
      rows.filter(({ outcome }) => outcome !== 'acked'),
    );
  }

  sample(span: HistorySpan, rank: number, limit: number, deadline?: Deadline): Promise<Timing[]> {
    const ranked = sql`${this.tableFor('_history_rank')}
      WHERE ${RANKED} AND rank IN (${raw(ranksFrom(rank).join(', '))}) AND`;
    const from = rank > 0 ? ranked : sql`${this.tableFor('_history_topic')} WHERE`;
    return this.read(
      sql`SELECT lateness, duration FROM ${from} ${spanCondition(span)} LIMIT ${limit}`,
      deadline,
    );
  }

  async topics(deadline?: Deadline): Promise<string[]> {
    const statement = distinctTopicsStatement(
      this.tables,
      this.tableFor('_history_topic'),
      sql`TRUE`,
    );
    return (await this.read<{ name: string }>(statement, deadline)).map(({ name }) => name);
  }

  async prune(span: HistorySpan, limit: number, deadline?: Deadline): Promise<number> {
    const statement = sql`
      DELETE FROM ${this.tables.history} WHERE place IN (
        SELECT place FROM ${this.tableFor('_history_topic')} WHERE ${spanCondition(span)}
        ORDER BY place LIMIT ${limit} ${this.lockClause}
      ) RETURNING 1 AS deleted`;
    return (await this.read(statement, deadline)).length;
  }

  /** Reads whole rows. `source` is the part of the statement that follows `FROM`. */
  private async readRows(source: Sql, deadline?: Deadline): Promise<HistoryRow[]> {
    const statement = sql`SELECT ${HISTORY_COLUMNS} FROM ${source}`;
    const rows = await this.read<StoredHistoryRow>(statement, deadline);
    return rows.map((row) => ({ ...row, ...decodeDetails(row.details) }));
  }

  private conditionOf(query: Omit<HistoryQuery, 'limit'>): Sql {
    const condition = queryCondition(query);
    return query.tag === undefined ? condition : sql`${condition} AND ${this.hasTag(query.tag)}`;
  }
}

function indexFor(query: HistoryQuery): HistoryIndex | undefined {
  const { id, key, tag, topic, outcome = 'acked' } = query;
  if (id !== undefined) return '_history_id';
  if (tag !== undefined) return undefined;
  if (key !== undefined) return '_history_key';
  if (outcome !== 'acked') return topic === undefined ? '_history_outcome' : '_history_unacked';
  return topic === undefined ? undefined : '_history_topic';
}

function queryCondition(query: Omit<HistoryQuery, 'limit'>): Sql {
  const { idPrefix, outcome = 'acked', before } = query;
  const conditions = (['id', 'topic', 'key', 'outcome'] as const)
    .filter((name) => query[name] !== undefined)
    .map((name) => sql`${raw(name)} = ${query[name]}`);
  if (outcome !== 'acked') conditions.push(UNACKED);
  if (idPrefix !== undefined) conditions.push(idPrefixCondition(idPrefix));
  if (before !== undefined) conditions.push(sql`place < ${before}`);
  return join([sql`TRUE`, ...conditions], ' AND ');
}

function spanCondition({ topic, from, before }: HistorySpan): Sql {
  return sql`topic = ${topic} AND place >= ${from} AND place < ${before}`;
}
