import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { unreadable, type MessageRecord, type Progress } from '../record.js';
import type { Filter, HistogramQuery, ListQuery, TopicCount, WakeUp } from '../storage.js';
import {
  ALIVE,
  DEAD,
  matching,
  pastCursor,
  READABLE,
  READABLE_BY_KEY,
  STRAY,
} from './conditions.js';
import { ALL_COLUMNS, PROGRESS_NAMES, toProgressRow, toRecord, type Row } from './row.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Tables } from './tables.js';

/** The steps of the contract that are one statement, and the same one in SQLite and PostgreSQL. */
export abstract class SqlStorage {
  abstract now(): Promise<number>;
  protected abstract readonly tables: Tables;

  protected abstract read<T>(statement: Sql): Promise<T[]>;
  /** Gives the number of rows changed, and sends `wakeUp` if there are any. */
  protected abstract write(statement: Sql, wakeUp?: WakeUp): Promise<number>;
  /** The table to read the records of `filter` from, with any hint that the planner needs. */
  protected abstract source(filter: Filter): Sql;
  /** The condition for a write to all the records of `filter`. */
  protected abstract target(filter: Filter, now: number): Sql;

  async nextDue(topics?: readonly string[]): Promise<Map<string, number>> {
    if (topics?.length === 0) return new Map();
    const { messages, paused } = this.tables;
    const firstTopic = (condition: Sql) =>
      sql`(SELECT topic FROM ${messages} WHERE ${READABLE} AND ${condition} ORDER BY topic LIMIT 1)`;
    // Named after the table, which a fixed name could hide.
    const wanted = this.tables.quoted('_topics');
    // With no topics given, it hops through the index from each topic to the next.
    const names = topics
      ? sql`VALUES ${join(topics.map((topic) => sql`(${topic})`))}`
      : sql`SELECT ${firstTopic(sql`TRUE`)}
            UNION ALL SELECT ${firstTopic(sql`topic > name`)} FROM ${wanted} WHERE name IS NOT NULL`;

    const earliest = (condition: Sql) => sql`(
      SELECT visible_at FROM ${messages} WHERE ${READABLE} AND topic = name AND ${condition}
      ORDER BY visible_at LIMIT 1
    )`;

    const rows = await this.read<{ name: string; at: number | null; stray: unknown }>(sql`
      WITH RECURSIVE ${wanted} (name) AS (${names})
      SELECT name, ${earliest(ALIVE)} AS at, ${earliest(STRAY)} AS stray
      FROM ${wanted} WHERE name NOT IN (${paused})`);
    for (const { name, stray } of rows) if (stray !== null) await this.setAside(name, stray);
    return new Map(rows.flatMap(({ name, at }) => (at === null ? [] : [[name, at]])));
  }

  async get(id: string): Promise<MessageRecord | null> {
    const [row] = await this.read<Row>(
      sql`SELECT ${ALL_COLUMNS} FROM ${this.tables.messages} WHERE id = ${id}`,
    );
    return row ? toRecord(row) : null;
  }

  async list(query: ListQuery, now: number): Promise<MessageRecord[]> {
    const order = query.idPrefix === undefined ? sql`topic, visible_at, id` : sql`id`;
    const rows = await this.read<Row>(sql`
      SELECT ${ALL_COLUMNS} FROM ${this.source(query)}
      WHERE ${pastCursor(query)} AND ${matching(query, now)}
      ORDER BY ${order} LIMIT ${query.limit}`);
    return rows.map(toRecord);
  }

  /** The running are counted apart and taken off, so that the long scan reads only an index. */
  async count(now: number): Promise<TopicCount[]> {
    const rows = await this.read<Omit<TopicCount, 'paused'> & { paused: number }>(sql`
      SELECT topic,
        sum(total - running - dead) AS scheduled, sum(running) AS running, sum(dead) AS dead,
        sum(overdue) AS overdue, min(oldest) AS "oldestOverdueAt", sum(paused) AS paused
      FROM (
        SELECT topic, count(*) AS total, 0 AS running, count(*) FILTER (WHERE ${DEAD}) AS dead,
          count(*) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS overdue,
          min(visible_at) FILTER (WHERE visible_at <= ${now} AND ${ALIVE}) AS oldest, 0 AS paused
        FROM ${this.source({})} WHERE ${READABLE} GROUP BY topic
        UNION ALL
        SELECT topic, 0, count(*), 0, 0, NULL, 0 FROM ${this.source({ state: 'running' })}
        WHERE ${matching({ state: 'running' }, now)} GROUP BY topic
        UNION ALL
        SELECT value, 0, 0, 0, 0, NULL, 1 FROM (${this.tables.paused}) AS paused
      ) AS parts
      GROUP BY topic`);
    return rows.map((row) => ({ ...row, paused: row.paused > 0 }));
  }

  async histogram({ topic, from, step, steps }: HistogramQuery, now: number): Promise<number[]> {
    const perStep = (filter: Filter, count: Sql) => sql`
      SELECT (visible_at - CAST(${from} AS bigint)) / CAST(${step} AS bigint) AS step, ${count} AS n
      FROM ${this.source(filter)}
      WHERE ${matching(filter, now)} AND visible_at >= ${from} AND visible_at < ${from + step * steps}
      GROUP BY 1`;
    const rows = await this.read<{ step: number; n: number }>(sql`
      ${perStep({ topic }, sql`count(*)`)}
      UNION ALL ${perStep({ topic, state: 'running' }, sql`-count(*)`)}`);

    const counts = new Array<number>(steps).fill(0);
    for (const row of rows) counts[row.step] = (counts[row.step] ?? 0) + row.n;
    return counts;
  }

  async move(seen: MessageRecord, progress: Progress): Promise<boolean> {
    const row = toProgressRow(progress);
    const changes = join(PROGRESS_NAMES.map((name) => sql`${raw(name)} = ${row[name]}`));
    const sameTime = seen.visibleAt >= NEVER ? DEAD : sql`visible_at = ${seen.visibleAt}`;
    const moved = await this.write(
      sql`UPDATE ${this.tables.messages} SET ${changes}, token = NULL, lease_end = NULL
          WHERE id = ${seen.id} AND ${READABLE_BY_KEY} AND version = ${seen.version}
            AND token IS NOT DISTINCT FROM ${seen.token} AND ${sameTime}`,
      { topic: seen.topic, visibleAt: progress.visibleAt },
    );
    return moved > 0;
  }

  async revive(filter: Omit<Filter, 'state'>, now: number): Promise<number> {
    return this.write(
      sql`UPDATE ${this.tables.messages} SET visible_at = ${now}, attempts = 0
          WHERE ${this.target({ ...filter, state: 'dead' }, now)}`,
      { topic: filter.topic, visibleAt: now },
    );
  }

  async removeMany(filter: Filter, now: number): Promise<number> {
    return this.write(sql`DELETE FROM ${this.tables.messages} WHERE ${this.target(filter, now)}`);
  }

  async setPaused(topic: string, paused: boolean): Promise<void> {
    const { meta } = this.tables;
    if (paused) {
      await this.write(sql`INSERT INTO ${meta} VALUES ('paused', ${topic}) ON CONFLICT DO NOTHING`);
    } else {
      await this.write(sql`DELETE FROM ${meta} WHERE name = 'paused' AND value = ${topic}`, {
        topic,
      });
    }
  }

  /** No claim would ever find these, so the engine cannot. */
  private async setAside(topic: string, example: unknown): Promise<void> {
    const message = unreadable(
      `\`visible_at\` is not epoch milliseconds, but like ${show(example)}.`,
    );
    const lastError = JSON.stringify({ message, at: await this.now() });
    await this.write(sql`
      UPDATE ${this.tables.messages}
      SET visible_at = ${NEVER}, last_error = ${lastError}, token = NULL, lease_end = NULL
      WHERE ${READABLE} AND topic = ${topic} AND ${STRAY}`);
  }
}
