import { NEVER } from '../../core/schedule/schedule.js';
import { FORMAT, FORMATS, formatsOf } from '../formats.js';
import { Standing, type MessageState } from '../record.js';
import { exceptionsOf } from '../rules.js';
import type { Claim, Filter, ListQuery, Position, RecordVersion } from '../storage.js';
import { join, NOTHING, raw, sql, type Sql } from './sql.js';

// The conditions below use literals and not parameters, because a planner uses a partial index only
// if the query repeats the index's condition.
export const EXTENDED = raw('format > 2');
/** Builds the condition for one format. Any format but `plain` may also be given as a column. */
export function inFormat(format: number | Sql): Sql {
  if (format === FORMAT) return raw(`format = ${FORMAT}`);
  return sql`${EXTENDED} AND format = ${typeof format === 'number' ? raw(format) : format}`;
}
export const DEAD = raw(`visible_at >= ${NEVER}`);
export const ALIVE = raw(`visible_at < ${NEVER}`);
export const RECURRING = raw('schedule IS NOT NULL');
export const FAILED = sql`last_error IS NOT NULL AND ${ALIVE}`;
/**
 * Matches a row with `keepResult`. Terms are matched as text, because a cast to JSON would fail the
 * whole statement for one damaged row. Those of a plain row are left over from an earlier version.
 */
export const KEEPS_RESULT = raw(`(format <> ${FORMAT} AND terms LIKE '%"keepResult":%') IS TRUE`);
/**
 * Matches a stray row, whose `visible_at` is beyond `NEVER`. Only a manual edit causes that, for
 * example with a time in microseconds, or with text in SQLite.
 */
export const STRAY = raw(`visible_at > ${NEVER}`);

/**
 * Builds a condition on the format for a lookup by id. The `+ 0` keeps it from matching any partial
 * index, so the planner can choose only the primary key.
 */
export const inAnyOf = (formats: readonly number[]) =>
  raw(formats.length > 0 ? `format + 0 IN (${formats.join(', ')})` : 'FALSE');
export const KNOWN_FORMAT = inAnyOf(FORMATS);

/** Builds a table named `kinds`, with one row for each of these formats in the column `kind`. */
export function formatsTable(formats: readonly number[]): Sql {
  return raw(`(SELECT column1 AS kind FROM (VALUES (${formats.join('), (')})) AS listed) AS kinds`);
}

/** `stateOf`, in SQL. */
function inState(state: MessageState, now: number): Sql {
  if (state === 'dead') return DEAD;
  if (state === 'running') return sql`${ALIVE} AND lease_end > ${now}`;
  return sql`${ALIVE} AND ${unleased(now)}`;
}

const unleased = (now: number) => sql`(lease_end IS NULL OR lease_end <= ${now})`;

/**
 * Builds the condition for a filter, except for its `ids` and its `tag`. Omit `format` if the rows
 * are found by id, or by an index that covers all formats (see `spansFormats`).
 */
export function filterCondition(filter: Filter, now: number, format?: number): Sql {
  const { topic, state, idPrefix, key, recurring, only } = filter;
  const conditions = [format === undefined ? inAnyOf(formatsOf(filter)) : inFormat(format)];
  if (key !== undefined) conditions.push(sql`key = ${key}`);
  if (topic !== undefined) conditions.push(sql`topic = ${topic}`);
  // The state's condition is left out for 'overdue'. It would add a second upper bound on
  // `visible_at`, and SQLite might then seek by the wrong one.
  if (only === 'overdue') conditions.push(sql`visible_at <= ${now} AND ${unleased(now)}`);
  else if (state !== undefined) conditions.push(inState(state, now));
  if (idPrefix !== undefined) conditions.push(idPrefixCondition(idPrefix));
  if (recurring !== undefined) conditions.push(recurring ? RECURRING : sql`schedule IS NULL`);
  if (only === 'retrying') conditions.push(sql`${FAILED} AND attempts > 0`);
  return join(conditions, ' AND ');
}

/**
 * Builds a subquery with these texts in the column `value`. It uses one parameter, however many
 * texts there are. Each database has its own form of it.
 */
export type SelectTexts = (texts: readonly string[]) => Sql;

/** Builds the condition for the rows of a topic that a claim may lease. It ignores pauses. */
export function claimable(
  claim: Claim,
  topic: Sql,
  format: number | Sql,
  selectTexts: SelectTexts,
): Sql {
  const due = sql`${inFormat(format)} AND topic = ${topic} AND visible_at <= ${claim.now}`;
  const except = exceptionsOf(claim);
  if (!except) return due;
  return sql`${due} AND NOT (id IN (${selectTexts(except.ids)}) AND version IN (${selectTexts(except.versions)}))`;
}

/**
 * Builds the condition for the given records that still have their versions. Ids and versions can
 * be compared as two separate lists, because a version is never used twice.
 */
export function unchanged(records: readonly RecordVersion[], selectTexts: SelectTexts): Sql {
  const ids = records.map(({ id }) => id);
  const versions = records.map(({ version }) => version);
  return sql`id IN (${selectTexts(ids)}) AND (version IN (${selectTexts(versions)}) AND ${KNOWN_FORMAT}) IS TRUE`;
}

/** Builds the condition for the rows after the previous page, in a form that an index can seek. */
export function pastCursor({ after, topic, idPrefix }: Omit<ListQuery, 'limit'>): Sql {
  if (!after) return sql`TRUE`;
  return idPrefix === undefined ? positionCondition('>', after, topic) : sql`id > ${after.id}`;
}

/**
 * Builds the condition for the rows on one side of a position in the index. `onlyTopic` is the
 * topic that the query is limited to, if any.
 */
export function positionCondition(
  side: '>' | '<=',
  { topic, visibleAt, id }: Position,
  onlyTopic?: string,
): Sql {
  if (onlyTopic === topic) return sql`(visible_at, id) ${raw(side)} (${visibleAt}, ${id})`;
  return sql`(topic, visible_at, id) ${raw(side)} (${topic}, ${visibleAt}, ${id})`;
}

/**
 * Builds the condition for the ids that start with `prefix`. It is a range and not a `LIKE`, so no
 * character is a wildcard, and the primary key can be used.
 */
export function idPrefixCondition(prefix: string): Sql {
  const points = Array.from(prefix, (character) => character.codePointAt(0) ?? 0);
  while (points.at(-1) === 0x10ffff) points.pop();
  const last = points.pop();
  if (last === undefined) return sql`id >= ${prefix}`;

  // U+D800 to U+DFFF are surrogates and not characters, so the upper bound skips them.
  const end = String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1);
  return sql`id >= ${prefix} AND id < ${end}`;
}

/** Returns an `AND` clause that leaves out the messages that are set aside, or else nothing. */
export function unlessAside(exceptAside: boolean | undefined): Sql {
  return exceptAside ? sql`AND (key_standing = ${raw(Standing.aside)}) IS NOT TRUE` : NOTHING;
}
