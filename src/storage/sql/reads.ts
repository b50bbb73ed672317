// The longer selects that SQLite and PostgreSQL share.
import type { DeathQuery, Range } from '../extension.js';
import { DUE_FORMATS, FORMAT, KEYED_FORMATS, MESSAGE_FORMATS } from '../formats.js';
import { Standing } from '../record.js';
import { ALIVE, DEAD, inAnyOf, inFormat, kinds, STRAY, type Among } from './conditions.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';

/** For each topic that is not paused, its `name`, its earliest time `at`, and its earliest `stray` one. */
export function heads(tables: Tables, topics: readonly string[] | undefined, among: Among): Sql {
  // Named after the table, which a fixed name could hide.
  const wanted = tables.quoted('_topics');
  const ofFormats = (formats: readonly number[], condition: Sql) => {
    const first = (column: Sql, more: Sql) => sql`(
      SELECT ${column} FROM ${tables.messages} WHERE ${condition} AND ${more}
      ORDER BY ${column} LIMIT 1
    )`;
    const earliest = (more: Sql) => first(sql`visible_at`, sql`topic = name AND ${more}`);
    // With no topics given, it hops through the index from each topic to the next.
    const names = topics
      ? sql`SELECT kind, value FROM ${kinds(formats)}, (${among(topics)}) AS given`
      : sql`SELECT kind, ${first(sql`topic`, sql`TRUE`)} FROM ${kinds(formats)} UNION ALL
            SELECT kind, ${first(sql`topic`, sql`topic > name`)} FROM ${wanted} WHERE name IS NOT NULL`;
    return sql`SELECT * FROM (
      WITH RECURSIVE ${wanted} (kind, name) AS (${names})
      SELECT name, ${earliest(ALIVE)} AS at, ${earliest(STRAY)} AS stray
      FROM ${wanted} WHERE name NOT IN (${tables.paused})
    ) AS part`;
  };
  const others = DUE_FORMATS.filter((format) => format !== FORMAT);
  const parts = [ofFormats([FORMAT], inFormat(FORMAT))];
  if (tables.extended) parts.push(ofFormats(others, inFormat(sql`kind`)));
  return sql`
    SELECT name, min(at) AS at, min(stray) AS stray
    FROM (${join(parts, ' UNION ALL ')}) AS heads GROUP BY name`;
}

function outlines({ columns, messages }: Tables): Sql {
  return sql`SELECT id, ${columns.existing}, octet_length(payload) AS size FROM ${messages}`;
}

export function firstInLine(tables: Tables, topic: string, key: Sql, limit: number): Sql {
  return sql`${outlines(tables)}
    WHERE key = ${key} AND topic = ${topic} AND key_standing < ${raw(Standing.aside)}
      AND ${inAnyOf(KEYED_FORMATS)}
    ORDER BY key_standing, key_place LIMIT ${limit}`;
}

export function peeking(
  tables: Tables,
  range: Exclude<Range, { keys: unknown }>,
  among: Among,
): Sql {
  if ('ids' in range) return sql`${outlines(tables)} WHERE id IN (${among(range.ids)})`;
  const { topic, limit, downFrom } = range;
  const [bound, way] =
    downFrom === undefined ? [sql`TRUE`, sql`ASC`] : [sql`visible_at <= ${downFrom}`, sql`DESC`];
  const first = sql`ORDER BY visible_at ${way}, id ${way} LIMIT ${limit}`;
  const select = (format: number) =>
    sql`${outlines(tables)} WHERE ${inFormat(format)} AND topic = ${topic} AND ${bound} ${first}`;
  return sql`SELECT * FROM (${tables.inEachFormat(select, range.formats)}) AS parts ${first}`;
}

/** Selects the topics of the rows that meet `condition`, hopping through an index from each to the next. */
export function distinctTopics(tables: Tables, table: Sql, condition: Sql): Sql {
  const found = tables.quoted('_topics');
  const first = (more: Sql) =>
    sql`(SELECT topic FROM ${table} WHERE ${condition} AND ${more} ORDER BY topic LIMIT 1)`;
  return sql`
    WITH RECURSIVE ${found} (name) AS (
      SELECT ${first(sql`TRUE`)} UNION ALL
      SELECT ${first(sql`topic > name`)} FROM ${found} WHERE name IS NOT NULL
    ) SELECT name FROM ${found} WHERE name IS NOT NULL`;
}

export function newestDead(
  source: Sql,
  { diedAt }: Dialect,
  { topic, below, limit }: DeathQuery,
): Sql {
  const conditions = [DEAD, inAnyOf(MESSAGE_FORMATS), sql`${diedAt} IS NOT NULL`];
  if (topic !== undefined) conditions.push(sql`topic = ${topic}`);
  if (below) {
    const { at, id } = below;
    conditions.push(sql`${diedAt} <= ${at} AND (${diedAt} < ${at} OR id < ${id})`);
  }
  return sql`
    SELECT id, topic, schedule_id, last_error FROM ${source} WHERE ${join(conditions, ' AND ')}
    ORDER BY ${diedAt} DESC, id DESC LIMIT ${limit}`;
}
