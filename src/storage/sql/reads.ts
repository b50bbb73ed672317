// The longer selects that SQLite and PostgreSQL share.
import type { DeathQuery, Range } from '../extension.js';
import { DUE_FORMATS, FORMAT, KEYED_FORMATS, MESSAGE_FORMATS } from '../formats.js';
import { Standing } from '../record.js';
import {
  ALIVE,
  DEAD,
  inAnyOf,
  inFormat,
  formatsTable,
  STRAY,
  type SelectTexts,
} from './conditions.js';
import { join, raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';

/**
 * Builds the statement for `nextDue`. For each topic that is not paused, it selects the `name`, the
 * earliest `visible_at` of a live row as `at`, and the earliest of a `STRAY` row as `stray`.
 */
export function nextDueStatement(
  tables: Tables,
  topics: readonly string[] | undefined,
  selectTexts: SelectTexts,
): Sql {
  // The CTE's name is derived from the table's, because a fixed name could shadow the table.
  const wanted = tables.quoted('_topics');
  const ofFormats = (formats: readonly number[], condition: Sql) => {
    const first = (column: Sql, more: Sql) => sql`(
      SELECT ${column} FROM ${tables.messages} WHERE ${condition} AND ${more}
      ORDER BY ${column} LIMIT 1
    )`;
    const earliest = (more: Sql) => first(sql`visible_at`, sql`topic = name AND ${more}`);
    // If no topics are given, the recursion finds them with one index lookup for each.
    const names = topics
      ? sql`SELECT kind, value FROM ${formatsTable(formats)}, (${selectTexts(topics)}) AS given`
      : sql`SELECT kind, ${first(sql`topic`, sql`TRUE`)} FROM ${formatsTable(formats)} UNION ALL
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

function selectOutlines({ columns, messages }: Tables): Sql {
  return sql`SELECT id, ${columns.existing}, octet_length(payload) AS size FROM ${messages}`;
}

/** Builds the statement that selects the outlines of the first `limit` messages of a key's line. */
export function lineHeadStatement(tables: Tables, topic: string, key: Sql, limit: number): Sql {
  return sql`${selectOutlines(tables)}
    WHERE key = ${key} AND topic = ${topic} AND key_standing < ${raw(Standing.aside)}
      AND ${inAnyOf(KEYED_FORMATS)}
    ORDER BY key_standing, key_place LIMIT ${limit}`;
}

/**
 * Builds the statement for `peek`, for a range of ids or of formats. `from` may give the lowest
 * `visible_at` to read in a format.
 */
export function peekStatement(
  tables: Tables,
  range: Exclude<Range, { keys: unknown }>,
  selectTexts: SelectTexts,
  from?: (format: number) => number | undefined,
): Sql {
  if ('ids' in range) return sql`${selectOutlines(tables)} WHERE id IN (${selectTexts(range.ids)})`;
  const { topic, limit, downFrom } = range;
  const bound = downFrom === undefined ? sql`TRUE` : sql`visible_at <= ${downFrom}`;
  const direction = downFrom === undefined ? sql`ASC` : sql`DESC`;
  const first = sql`ORDER BY visible_at ${direction}, id ${direction} LIMIT ${limit}`;
  const select = (format: number) => {
    const lowest = from?.(format);
    const bounds = lowest === undefined ? bound : sql`${bound} AND visible_at >= ${lowest}`;
    return sql`${selectOutlines(tables)} WHERE ${inFormat(format)} AND topic = ${topic} AND ${bounds} ${first}`;
  };
  return sql`SELECT * FROM (${tables.inEachFormat(select, range.formats)}) AS parts ${first}`;
}

/**
 * Builds the statement that selects the topics of the rows that meet `condition`. It makes one
 * index lookup for each topic, and does not scan the rows.
 */
export function distinctTopicsStatement(tables: Tables, table: Sql, condition: Sql): Sql {
  const found = tables.quoted('_topics');
  const first = (more: Sql) =>
    sql`(SELECT topic FROM ${table} WHERE ${condition} AND ${more} ORDER BY topic LIMIT 1)`;
  return sql`
    WITH RECURSIVE ${found} (name) AS (
      SELECT ${first(sql`TRUE`)} UNION ALL
      SELECT ${first(sql`topic > name`)} FROM ${found} WHERE name IS NOT NULL
    ) SELECT name FROM ${found} WHERE name IS NOT NULL`;
}

export function deathsStatement(
  table: Sql,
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
    SELECT id, topic, schedule_id, last_error FROM ${table} WHERE ${join(conditions, ' AND ')}
    ORDER BY ${diedAt} DESC, id DESC LIMIT ${limit}`;
}
