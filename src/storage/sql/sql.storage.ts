import type { Deadline } from '../../core/deadline.js';
import type { Failure } from '../../core/failure.js';
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import {
  toDeath,
  type Death,
  type DeathQuery,
  type Freed,
  type Mark,
  type Outline,
  type Range,
} from '../extension.js';
import type { FinerCounts } from '../finer-counts.js';
import { FINER_FORMATS, Format, formatsOf, spansFormats } from '../formats.js';
import { unreadable, type BriefRecord, type MessageRecord } from '../record.js';
import type {
  Filter,
  HistogramQuery,
  ListQuery,
  MovedProgress,
  Position,
  RecordVersion,
  TopicCount,
  WakeUp,
} from '../storage.js';
import {
  ALIVE,
  DEAD,
  inFormat,
  KNOWN_FORMAT,
  filterCondition,
  pastCursor,
  STRAY,
  unchanged,
  unlessAside,
} from './conditions.js';
import { formatAfterWrite, hasLongJournal, withParts } from './long-journal.js';
import {
  distinctTopicsStatement,
  nextDueStatement,
  deathsStatement,
  peekStatement,
} from './reads.js';
import {
  fromJson,
  outlineOf,
  PROGRESS_NAMES,
  reportTies,
  toProgressRow,
  toRecord,
  toStoredRow,
  type ExistingRow,
  type OutlineRow,
  type Row,
} from './row.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';

/** The most rows that one statement of `revive` or `removeMany` changes. */
const CHUNK_SIZE = 2_000;

type CountRow = Omit<TopicCount, 'paused'> & { paused: number };

/**
 * The base class of the SQLite and PostgreSQL backends, with the methods of the contract that both
 * share. The protected abstract members are the parts that differ.
 */
export abstract class SqlStorage {
  readonly claimsExcept: boolean = true;
  readonly knowsExtendedJournals: boolean = true;
  readonly keepsMarks: boolean = true;
  readonly keepsResults: boolean = true;
  abstract now(deadline?: Deadline): Promise<number>;
  protected abstract readonly tables: Tables;

  protected abstract readonly dialect: Dialect;

  protected abstract read<T>(statement: Sql, deadline?: Deadline, session?: unknown): Promise<T[]>;
  /** Runs a write, and returns the number of changed rows. Sends `wakeUp` if there are any. */
  protected abstract write(statement: Sql, deadline?: Deadline, wakeUp?: WakeUp): Promise<number>;
  /**
   * Deletes the rows that meet `condition`. If `now` is given, it replaces them with marks where
   * `markLeftBy` says so. Returns the removed rows, as they were at that moment.
   */
  protected abstract removeRows(
    condition: Sql,
    now: number | undefined,
    deadline?: Deadline,
  ): Promise<ExistingRow[]>;
  /** Returns whether the table for the parts of long journals exists. */
  protected abstract hasJournalTable(deadline?: Deadline, session?: unknown): Promise<boolean>;
  /** Returns the table for a `FROM`, with any index hint that the planner needs for `filter`. */
  protected abstract tableFor(filter: Filter, format?: number): Sql;

  /** Returns the table for a `FROM`, with any hint needed to use the index with this suffix. */
  protected abstract indexedBy(suffix: string): Sql;

  /**
   * Builds the condition that a row's topic is among those that `topics` selects, in a form that
   * lets an index seek each topic.
   */
  protected abstract inTopics(topics: Sql): Sql;
  /**
   * Builds the `WHERE` condition of a write to the rows that meet `condition`, with any locking
   * that the database needs.
   */
  protected abstract writeCondition(condition: Sql, deadline?: Deadline): Sql;
  /** Like `writeCondition`, but the write skips locked rows. */
  protected abstract writeConditionSkippingLocked(condition: Sql): Sql;
  /** Runs `lineHeadStatement` for each key of the range. */
  protected abstract readLineHeads(
    range: Extract<Range, { keys: unknown }>,
    deadline?: Deadline,
  ): Promise<OutlineRow[]>;
  /** Builds the condition that a row has this tag. */
  protected abstract hasTag(tag: string): Sql;
  /** This database's form of `SelectTexts`. */
  protected abstract selectTexts(texts: readonly string[]): Sql;
  /**
   * Returns conditions that split a full scan of the index, or of one topic's range of it, into
   * slices. The slices are in index order, and each is read by its own statement.
   */
  protected abstract slices(topic?: string, deadline?: Deadline): AsyncIterable<Sql> | Sql[];

  async nextDue(topics?: readonly string[], deadline?: Deadline): Promise<Map<string, number>> {
    if (topics?.length === 0) return new Map();
    const rows = await this.read<{ name: string; at: number | null; stray: unknown }>(
      nextDueStatement(this.tables, topics, (texts) => this.selectTexts(texts)),
      deadline,
    );
    for (const { name, stray } of rows) {
      // Stray rows block no claim, so if the write fails on a locked or refused row, it can wait
      // for the next call.
      if (stray !== null) await this.makeStraysDead(name, stray, deadline).catch(() => undefined);
    }
    return new Map(rows.flatMap(({ name, at }) => (at === null ? [] : [[name, at]])));
  }

  async peek(range: Range, deadline?: Deadline): Promise<Outline[]> {
    if ('keys' in range) return (await this.readLineHeads(range, deadline)).map(outlineOf);
    // Without the extension, no index has the other formats.
    if ('formats' in range && this.tables.indexed(range.formats).length === 0) return [];
    const statement = peekStatement(this.tables, range, (texts) => this.selectTexts(texts));
    return (await this.read<OutlineRow>(statement, deadline)).map(outlineOf);
  }

  async mark(
    records: readonly RecordVersion[],
    { from, to, exceptAside, set }: Mark,
    deadline?: Deadline,
  ): Promise<number> {
    const condition = sql`${unchanged(records, (texts) => this.selectTexts(texts))}
      AND (visible_at BETWEEN ${from} AND ${to}) IS TRUE ${unlessAside(exceptAside)}`;
    return this.write(
      sql`UPDATE ${this.tables.messages} SET ${join(optionalAssignments(this.tables, set))} WHERE ${this.writeConditionSkippingLocked(condition)}`,
      deadline,
      set.format === Format.arrived ? {} : undefined,
    );
  }

  async swap(
    id: string,
    seen: string | null,
    cell: MessageRecord | null,
    deadline?: Deadline,
  ): Promise<boolean> {
    const { messages, columns } = this.tables;
    const asSeen = sql`WHERE id = ${id} AND version = ${seen}`;
    if (!cell && seen === null) return !(await this.get(id, deadline));
    if (!cell) return (await this.write(sql`DELETE FROM ${messages} ${asSeen}`, deadline)) > 0;

    const row = toStoredRow(cell);
    const statement =
      seen === null
        ? sql`INSERT INTO ${messages} (${columns.stored})
              VALUES (${join(columns.names.map((name) => row[name]))}) ON CONFLICT DO NOTHING`
        : sql`UPDATE ${messages}
              SET ${join(columns.names.map((name) => sql`${raw(name)} = ${row[name]}`))} ${asSeen}`;
    return (await this.write(statement, deadline)) > 0;
  }

  async deaths(query: DeathQuery, deadline?: Deadline): Promise<Death[]> {
    const rows = await this.read<Row>(
      deathsStatement(this.indexedBy('_died'), this.dialect, query),
      deadline,
    );
    return rows.map(({ id, topic, schedule_id: scheduleId, last_error }) =>
      toDeath({ id, topic, scheduleId, lastError: fromJson(last_error) as Failure }),
    );
  }

  async get(id: string, deadline?: Deadline, session?: unknown): Promise<MessageRecord | null> {
    const { columns, messages } = this.tables;
    const select = sql`SELECT ${columns.all} FROM ${messages} WHERE id = ${id}`;
    const [record] = await this.readRecords(select, sql`id`, deadline, session);
    return record ?? null;
  }

  async getMany(ids: readonly string[], deadline?: Deadline): Promise<MessageRecord[]> {
    const { columns, messages } = this.tables;
    const select = sql`SELECT ${columns.all} FROM ${messages} WHERE id IN (${this.selectTexts(ids)})`;
    return (await this.read<Row>(select, deadline)).map(toRecord);
  }

  async topicsWithFormat(format: number, deadline?: Deadline): Promise<string[]> {
    if (this.tables.indexed([format]).length === 0) return [];
    const table = this.tableFor({}, format);
    const statement = distinctTopicsStatement(this.tables, table, inFormat(format));
    return (await this.read<{ name: string }>(statement, deadline)).map(({ name }) => name);
  }

  async getBrief(id: string, deadline?: Deadline, session?: unknown): Promise<BriefRecord | null> {
    const [row] = await this.read<Omit<Row, 'payload'>>(
      sql`SELECT ${this.tables.columns.brief} FROM ${this.tables.messages} WHERE id = ${id}`,
      deadline,
      session,
    );
    return row ? toRecord({ ...row, payload: null }) : null;
  }

  async list(query: ListQuery, now: number, deadline?: Deadline): Promise<MessageRecord[]> {
    const statement = this.pageStatement(this.tables.columns.all, query, now);
    return this.readRecords(statement, orderOf(query), deadline);
  }

  async count(now: number, deadline?: Deadline): Promise<TopicCount[]> {
    const counts = new Map<string, TopicCount>();
    for await (const slice of this.slices(undefined, deadline)) {
      for (const row of await this.read<CountRow>(this.countStatement(slice, now), deadline)) {
        counts.set(row.topic, addCounts({ ...row, paused: row.paused > 0 }, counts.get(row.topic)));
      }
    }
    return [...counts.values()];
  }

  async countFiner(now: number, deadline?: Deadline): Promise<FinerCounts> {
    if (!this.tables.extended) return { due: [] };
    const failed = { state: 'scheduled', only: 'retrying' } as const;
    const dueIn = (format: number) => sql`
      SELECT topic, ${raw(format)} AS format, count(*) AS count FROM ${this.tableFor({}, format)}
      WHERE ${inFormat(format)} AND visible_at <= ${now} GROUP BY topic`;
    const rows = await this.read<{ topic: string; format: number | null; count: number }>(
      sql`${this.tables.inEachFormat(dueIn, FINER_FORMATS)} UNION ALL
        SELECT topic, NULL, count(*) FROM ${this.tableFor(failed)}
        WHERE ${filterCondition(failed, now)} GROUP BY topic`,
      deadline,
    );
    return {
      due: rows.flatMap(({ topic, format, count }) => (format ? { topic, format, count } : [])),
      retrying: rows.flatMap(({ topic, format, count }) => (format ? [] : { topic, count })),
    };
  }

  async histogram(query: HistogramQuery, now: number, deadline?: Deadline): Promise<number[]> {
    const { topic, from, step, steps } = query;
    const counts = new Array<number>(steps).fill(0);
    for await (const slice of this.slices(topic, deadline)) {
      const perStep = (filter: Filter, count: Sql) =>
        this.tables.inEachFormat(
          (format) => sql`
        SELECT (visible_at - CAST(${from} AS bigint)) / CAST(${step} AS bigint) AS step, ${count} AS n
        FROM ${this.tableFor(filter, format)}
        WHERE ${slice} AND ${filterCondition(filter, now, format)}
          AND visible_at >= ${from} AND visible_at < ${from + step * steps}
        GROUP BY 1`,
        );
      const statement = sql`
        ${perStep({ topic }, sql`count(*)`)}
        UNION ALL ${perStep({ topic, state: 'running' }, sql`-count(*)`)}`;
      for (const row of await this.read<{ step: number; n: number }>(statement, deadline)) {
        counts[row.step] = (counts[row.step] ?? 0) + row.n;
      }
    }
    return counts;
  }

  async move(seen: MessageRecord, progress: MovedProgress, deadline?: Deadline): Promise<boolean> {
    const row = toProgressRow(progress);
    const changes = PROGRESS_NAMES.map((name) => sql`${raw(name)} = ${row[name]}`);
    if (progress.schedule) changes.push(sql`schedule = ${JSON.stringify(progress.schedule)}`);
    changes.push(...optionalAssignments(this.tables, progress));
    const sameTime = seen.visibleAt >= NEVER ? DEAD : sql`visible_at = ${seen.visibleAt}`;
    const summary = seen.summary ? JSON.stringify(seen.summary) : null;
    const sameSummary = this.tables.extended
      ? sql`summary IS NOT DISTINCT FROM ${summary}`
      : sql`TRUE`;
    const moved = await this.write(
      sql`UPDATE ${this.tables.messages} SET ${join(changes)}, token = NULL, lease_end = NULL
          WHERE id = ${seen.id} AND ${KNOWN_FORMAT} AND version = ${seen.version}
            AND token IS NOT DISTINCT FROM ${seen.token} AND ${sameTime} AND ${sameSummary}`,
      deadline,
      { topic: seen.topic, visibleAt: progress.visibleAt },
    );
    return moved > 0;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number, deadline?: Deadline): Promise<number> {
    const update = sql`UPDATE ${this.tables.messages} SET visible_at = ${now}, attempts = 0`;
    const wakeUp = { topic: filter.topic, visibleAt: now };
    return this.writeInChunks({ ...filter, state: 'dead' }, now, deadline, (chunk) =>
      this.write(sql`${update} WHERE ${this.writeCondition(chunk)}`, deadline, wakeUp),
    );
  }

  async removeMany(
    filter: Filter,
    now: number,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<number> {
    return this.writeInChunks(filter, now, deadline, async (chunk) => {
      const rows = await this.removeRows(chunk, filter.leavesNoMark ? undefined : now, deadline);
      for (const row of rows) reportTies(row, freed);
      return rows.length;
    });
  }

  async setPaused(topic: string, paused: boolean, deadline?: Deadline): Promise<void> {
    const { meta } = this.tables;
    const statement = paused
      ? sql`INSERT INTO ${meta} VALUES ('paused', ${topic}) ON CONFLICT DO NOTHING`
      : sql`DELETE FROM ${meta} WHERE name = 'paused' AND value = ${topic}`;
    await this.write(statement, deadline, paused ? undefined : { topic });
  }

  /**
   * Reads the records of a select, which is sorted by `order`, with their whole journals. If any
   * may have parts, it repeats the select together with the parts. Reading only the parts would not
   * do, because their message may have been amended or deleted since the first read.
   */
  private async readRecords(
    select: Sql,
    order: Sql,
    deadline?: Deadline,
    session?: unknown,
  ): Promise<MessageRecord[]> {
    const rows = await this.read<Row>(select, deadline, session);
    const needsParts = rows.some(hasLongJournal) && (await this.hasJournalTable(deadline, session));
    if (!needsParts) return rows.map(toRecord);
    const whole = sql`${withParts(this.tables, this.dialect, select)} ORDER BY ${order}`;
    return (await this.read<Row>(whole, deadline, session)).map(toRecord);
  }

  /**
   * Builds the statement that counts one slice. Running messages are counted separately and
   * subtracted, so that the long scan reads only an index.
   */
  private countStatement(slice: Sql, now: number): Sql {
    const counts = (format: number) => sql`
      SELECT topic, count(*) AS total, 0 AS running, count(*) FILTER (WHERE ${DEAD}) AS dead,
        count(*) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS overdue,
        min(visible_at) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS oldest, 0 AS paused
      FROM ${this.tableFor({}, format)} WHERE ${slice} AND ${inFormat(format)} GROUP BY topic
      UNION ALL
      SELECT topic, 0, count(*), 0, 0, NULL, 0 FROM ${this.tableFor({ state: 'running' }, format)}
      WHERE ${slice} AND ${filterCondition({ state: 'running' }, now, format)} GROUP BY topic`;
    return sql`
      SELECT topic,
        sum(total - running - dead) AS scheduled, sum(running) AS running, sum(dead) AS dead,
        sum(overdue) AS overdue, min(oldest) AS "oldestOverdueAt", sum(paused) AS paused
      FROM (
        ${this.tables.inEachFormat(counts)}
        UNION ALL
        SELECT value, 0, 0, 0, 0, NULL, 1 FROM (${this.tables.paused}) AS paused
      ) AS parts
      GROUP BY topic`;
  }

  private pageStatement(columns: Sql, query: ListQuery, now: number): Sql {
    const first = sql`ORDER BY ${orderOf(query)} LIMIT ${query.limit}`;
    const select = (format?: number) => sql`
      SELECT ${columns} FROM ${this.tableFor(query, format)}
      WHERE ${pastCursor(query)} AND ${this.narrowingCondition(query, format)}
        AND ${this.conditionOf(query, now, format)} ${first}`;
    const formats = this.tables.indexed(formatsOf(query));
    if (spansFormats(query) || formats.length === 0) return select();
    return sql`SELECT * FROM (${this.tables.inEachFormat(select, formats)}) AS pages ${first}`;
  }

  private conditionOf(filter: Filter, now: number, format?: number): Sql {
    const condition = filterCondition(filter, now, format);
    return filter.tag === undefined ? condition : sql`${condition} AND ${this.hasTag(filter.tag)}`;
  }

  /**
   * Builds an extra condition that lets the planner read only a few rows. For `ids`, it is a lookup
   * by id. Overdue rows are at the start of each topic's range of the index, so for those it lists
   * the topics to seek.
   */
  private narrowingCondition({ ids, only, topic }: Filter, format?: number): Sql {
    if (ids) return sql`id IN (${this.selectTexts(ids)})`;
    if (only !== 'overdue' || topic !== undefined || format === undefined) return sql`TRUE`;
    return this.inTopics(
      distinctTopicsStatement(this.tables, this.tableFor({}, format), inFormat(format)),
    );
  }

  /**
   * Writes the rows of `filter` a chunk at a time, so that no statement keeps its locks, or blocks
   * the event loop, for long. `write` gets the condition for one chunk, and returns the number of
   * rows that it has changed.
   */
  private async writeInChunks(
    filter: Filter,
    now: number,
    deadline: Deadline | undefined,
    write: (chunk: Sql) => Promise<number>,
  ): Promise<number> {
    let written = 0;
    let after: Position | undefined;
    for (;;) {
      const query = { ...filter, after, limit: CHUNK_SIZE };
      const rows = await this.read<Pick<Row, 'id' | 'topic' | 'visible_at'>>(
        this.pageStatement(sql`id, topic, visible_at`, query, now),
        deadline,
      );
      if (rows.length === 0) return written;
      const ids = this.selectTexts(rows.map(({ id }) => id));
      // The filter is checked again, as a row may have changed since it was read. `IS TRUE` keeps
      // the planner on the primary key.
      const changed = await write(
        sql`id IN (${ids}) AND (${this.conditionOf(filter, now)}) IS TRUE`,
      );
      written += changed;
      if (rows.length < CHUNK_SIZE) return written;
      // A live row can move to before the cursor, so each chunk of live rows is read from the
      // start. A dead row cannot move, and must not be found twice if it is revived and dies again,
      // so dead rows use the cursor. It also advances if nothing changed, or the same chunk would
      // be read forever.
      const last = rows.at(-1)!;
      if (filter.state === 'dead' || changed === 0) {
        after = { id: last.id, topic: last.topic, visibleAt: last.visible_at };
      }
      deadline?.progressed();
    }
  }

  /**
   * Makes a topic's `STRAY` rows dead, with an error that gives the reason. The engine does this
   * for other damaged records, but no claim ever returns these.
   */
  private async makeStraysDead(
    topic: string,
    example: unknown,
    deadline?: Deadline,
  ): Promise<void> {
    const message = unreadable(
      `\`visible_at\` is not epoch milliseconds, but like ${show(example)}.`,
    );
    const lastError = JSON.stringify({ message, at: await this.now(deadline) });
    const strays = this.tables.inEachFormat(
      (format) => sql`
        SELECT id FROM ${this.tables.messages}
        WHERE ${inFormat(format)} AND topic = ${topic} AND ${STRAY}`,
    );
    await this.write(
      sql`
      UPDATE ${this.tables.messages}
      SET visible_at = ${NEVER}, last_error = ${lastError}, token = NULL, lease_end = NULL
      WHERE ${this.writeCondition(sql`id IN (${strays}) AND (${STRAY}) IS TRUE`, deadline)}`,
      deadline,
    );
  }
}

function orderOf({ idPrefix }: ListQuery): Sql {
  return idPrefix === undefined ? sql`topic, visible_at, id` : sql`id`;
}

/** Builds the assignments for whichever of these fields are given. */
function optionalAssignments(
  { extended }: Tables,
  { format, place, standing, terms }: Partial<MovedProgress>,
): Sql[] {
  const json = terms && JSON.stringify(terms);
  const mayKeepFormat = extended && format !== undefined;
  const nextFormat = mayKeepFormat ? formatAfterWrite(sql`${format}`) : format;
  const values = { format: nextFormat, key_place: place, key_standing: standing, terms: json };
  return Object.entries(values)
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => sql`${raw(name)} = ${value}`);
}

/**
 * Adds a topic's counts in one slice to its counts so far. Slices are read in order, so the first
 * slice with an overdue record has the oldest one.
 */
function addCounts(count: TopicCount, earlier: TopicCount | undefined): TopicCount {
  if (!earlier) return count;
  for (const state of ['scheduled', 'running', 'dead', 'overdue'] as const) {
    count[state] += earlier[state];
  }
  return { ...count, oldestOverdueAt: earlier.oldestOverdueAt ?? count.oldestOverdueAt };
}
