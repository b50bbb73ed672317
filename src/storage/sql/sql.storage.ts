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
import { Format, formatsOf, spansFormats } from '../formats.js';
import { unreadable, type MessageRecord } from '../record.js';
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
  matching,
  pastCursor,
  STRAY,
  unchanged,
} from './conditions.js';
import { distinctTopics, heads, newestDead, peeking } from './reads.js';
import {
  fromJson,
  outlineOf,
  PROGRESS_NAMES,
  tellFreed,
  toProgressRow,
  toRecord,
  toStoredRow,
  type ExistingRow,
  type OutlineRow,
  type Row,
} from './row.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';

/** The rows that one statement of a bulk operation changes. */
const CHUNK = 2_000;

type CountRow = Omit<TopicCount, 'paused'> & { paused: number };

/** The steps of the contract that are the same in SQLite and PostgreSQL. */
export abstract class SqlStorage {
  readonly claimsExcept: boolean = true;
  readonly keepsMarks: boolean = true;
  abstract now(deadline?: Deadline): Promise<number>;
  protected abstract readonly tables: Tables;

  protected abstract readonly dialect: Dialect;

  protected abstract read<T>(statement: Sql, deadline?: Deadline, session?: unknown): Promise<T[]>;
  /** Gives the number of rows changed, and sends `wakeUp` if there are any. */
  protected abstract write(statement: Sql, deadline?: Deadline, wakeUp?: WakeUp): Promise<number>;
  /**
   * Deletes the rows that meet `condition`, or leaves their marks as `markLeftBy` says. Gives the
   * rows that it has removed, as they were at that moment.
   */
  protected abstract removeRows(
    condition: Sql,
    now: number,
    deadline?: Deadline,
  ): Promise<ExistingRow[]>;
  /** The table to read the records of `filter` from, with any hint that the planner needs. */
  protected abstract source(filter: Filter, format?: number): Sql;

  /** The same, by the index of this suffix. */
  protected abstract indexedBy(suffix: string): Sql;

  /** The condition that a row's topic is among those that `topics` selects, for an index to seek each. */
  protected abstract inTopics(topics: Sql): Sql;
  /** The condition for a write to the rows that meet `condition`. */
  protected abstract target(condition: Sql, deadline?: Deadline): Sql;
  /** As `target`, but it passes over locked rows. */
  protected abstract unlocked(condition: Sql): Sql;
  /** Reads `firstInLine` for each key. */
  protected abstract lines(
    range: Extract<Range, { keys: unknown }>,
    deadline?: Deadline,
  ): Promise<OutlineRow[]>;
  /** A subquery of these texts, as the column `value`. */
  protected abstract among(texts: readonly string[]): Sql;
  /** Conditions that part the index, or one topic's stretch of it, for a scan of all of it. */
  protected abstract slices(topic?: string, deadline?: Deadline): AsyncIterable<Sql> | Sql[];

  async nextDue(topics?: readonly string[], deadline?: Deadline): Promise<Map<string, number>> {
    if (topics?.length === 0) return new Map();
    const rows = await this.read<{ name: string; at: number | null; stray: unknown }>(
      heads(this.tables, topics, (texts) => this.among(texts)),
      deadline,
    );
    for (const { name, stray } of rows) {
      // They are in no claim's way, so one that is locked or refused can wait for the next look.
      if (stray !== null) await this.setAside(name, stray, deadline).catch(() => undefined);
    }
    return new Map(rows.flatMap(({ name, at }) => (at === null ? [] : [[name, at]])));
  }

  async peek(range: Range, deadline?: Deadline): Promise<Outline[]> {
    if ('keys' in range) return (await this.lines(range, deadline)).map(outlineOf);
    const statement = peeking(this.tables, range, (texts) => this.among(texts));
    return (await this.read<OutlineRow>(statement, deadline)).map(outlineOf);
  }

  async mark(
    records: readonly RecordVersion[],
    { from, to, set }: Mark,
    deadline?: Deadline,
  ): Promise<number> {
    const condition = sql`${unchanged(records, (texts) => this.among(texts))}
      AND (visible_at BETWEEN ${from} AND ${to}) IS TRUE`;
    return this.write(
      sql`UPDATE ${this.tables.messages} SET ${join(addedChanges(set))} WHERE ${this.unlocked(condition)}`,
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
      newestDead(this.indexedBy('_died'), this.dialect, query),
      deadline,
    );
    return rows.map(({ id, topic, schedule_id: scheduleId, last_error }) =>
      toDeath({ id, topic, scheduleId, lastError: fromJson(last_error) as Failure }),
    );
  }

  async get(id: string, deadline?: Deadline, session?: unknown): Promise<MessageRecord | null> {
    const [row] = await this.read<Row>(
      sql`SELECT ${this.tables.columns.all} FROM ${this.tables.messages} WHERE id = ${id}`,
      deadline,
      session,
    );
    return row ? toRecord(row) : null;
  }

  async list(query: ListQuery, now: number, deadline?: Deadline): Promise<MessageRecord[]> {
    const page = this.page(this.tables.columns.all, query, now);
    return (await this.read<Row>(page, deadline)).map(toRecord);
  }

  async count(now: number, deadline?: Deadline): Promise<TopicCount[]> {
    const counts = new Map<string, TopicCount>();
    for await (const slice of this.slices(undefined, deadline)) {
      for (const row of await this.read<CountRow>(this.counting(slice, now), deadline)) {
        counts.set(row.topic, addCounts({ ...row, paused: row.paused > 0 }, counts.get(row.topic)));
      }
    }
    return [...counts.values()];
  }

  async histogram(query: HistogramQuery, now: number, deadline?: Deadline): Promise<number[]> {
    const { topic, from, step, steps } = query;
    const counts = new Array<number>(steps).fill(0);
    for await (const slice of this.slices(topic, deadline)) {
      const perStep = (filter: Filter, count: Sql) =>
        this.tables.inEachFormat(
          (format) => sql`
        SELECT (visible_at - CAST(${from} AS bigint)) / CAST(${step} AS bigint) AS step, ${count} AS n
        FROM ${this.source(filter, format)}
        WHERE ${slice} AND ${matching(filter, now, format)}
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
    changes.push(...addedChanges(progress));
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
      this.write(sql`${update} WHERE ${this.target(chunk)}`, deadline, wakeUp),
    );
  }

  async removeMany(
    filter: Filter,
    now: number,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<number> {
    return this.writeInChunks(filter, now, deadline, async (chunk) => {
      const rows = await this.removeRows(chunk, now, deadline);
      for (const row of rows) tellFreed(row, freed);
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

  /** The running are counted apart and taken off, so that the long scan reads only an index. */
  private counting(slice: Sql, now: number): Sql {
    const counts = (format: number) => sql`
      SELECT topic, count(*) AS total, 0 AS running, count(*) FILTER (WHERE ${DEAD}) AS dead,
        count(*) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS overdue,
        min(visible_at) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS oldest, 0 AS paused
      FROM ${this.source({}, format)} WHERE ${slice} AND ${inFormat(format)} GROUP BY topic
      UNION ALL
      SELECT topic, 0, count(*), 0, 0, NULL, 0 FROM ${this.source({ state: 'running' }, format)}
      WHERE ${slice} AND ${matching({ state: 'running' }, now, format)} GROUP BY topic`;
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

  private page(columns: Sql, query: ListQuery, now: number): Sql {
    const order = query.idPrefix === undefined ? sql`topic, visible_at, id` : sql`id`;
    const first = sql`ORDER BY ${order} LIMIT ${query.limit}`;
    const select = (format?: number) => sql`
      SELECT ${columns} FROM ${this.source(query, format)}
      WHERE ${pastCursor(query)} AND ${this.narrowing(query, format)}
        AND ${matching(query, now, format)} ${first}`;
    const formats = this.tables.indexed(formatsOf(query));
    if (spansFormats(query) || formats.length === 0) return select();
    return sql`SELECT * FROM (${this.tables.inEachFormat(select, formats)}) AS pages ${first}`;
  }

  /** What leads the planner to a few rows. The overdue lie at the front of each topic. */
  private narrowing({ ids, only, topic }: Filter, format?: number): Sql {
    if (ids) return sql`id IN (${this.among(ids)})`;
    if (only !== 'overdue' || topic !== undefined || format === undefined) return sql`TRUE`;
    return this.inTopics(distinctTopics(this.tables, this.source({}, format), inFormat(format)));
  }

  /**
   * Writes a chunk at a time, so that no statement holds its locks, or the event loop, for long.
   * `write` is given the condition for one chunk, and gives the number of rows that it has changed.
   */
  private async writeInChunks(
    filter: Filter,
    now: number,
    deadline: Deadline | undefined,
    write: (chunk: Sql) => Promise<number>,
  ): Promise<number> {
    let written = 0;
    for (let after: Position | undefined; ; deadline?.progressed()) {
      const query = { ...filter, after, limit: CHUNK };
      const rows = await this.read<Pick<Row, 'id' | 'topic' | 'visible_at'>>(
        this.page(sql`id, topic, visible_at`, query, now),
        deadline,
      );
      const ids = this.among(rows.map(({ id }) => id));
      // `IS TRUE` checks each row again without tempting the planner away from the key.
      const changed = await write(sql`id IN (${ids}) AND (${matching(filter, now)}) IS TRUE`);
      written += changed;
      if (rows.length < CHUNK) return written;
      // A live row can move behind a cursor, so those are sought from the start each time. A dead
      // one cannot, and must not be met again if it dies again.
      const last = rows.at(-1)!;
      if (filter.state === 'dead' || changed === 0)
        after = { id: last.id, topic: last.topic, visibleAt: last.visible_at };
    }
  }

  /** No claim would ever find these, so the engine cannot. */
  private async setAside(topic: string, example: unknown, deadline?: Deadline): Promise<void> {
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
      WHERE ${this.target(sql`id IN (${strays}) AND (${STRAY}) IS TRUE`, deadline)}`,
      deadline,
    );
  }
}

function addedChanges({ format, place, standing, terms }: Partial<MovedProgress>): Sql[] {
  const json = terms && JSON.stringify(terms);
  return Object.entries({ format, key_place: place, key_standing: standing, terms: json })
    .filter(([, value]) => value !== undefined)
    .map(([name, value]) => sql`${raw(name)} = ${value}`);
}

/** Slices come in order, so the first to have an overdue record has the oldest. */
function addCounts(count: TopicCount, earlier: TopicCount | undefined): TopicCount {
  if (!earlier) return count;
  for (const state of ['scheduled', 'running', 'dead', 'overdue'] as const) {
    count[state] += earlier[state];
  }
  return { ...count, oldestOverdueAt: earlier.oldestOverdueAt ?? count.oldestOverdueAt };
}
