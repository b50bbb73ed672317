import { NEVER } from '../../core/schedule/schedule.js';
import { FORMAT, FORMATS, formatsOf } from '../formats.js';
import type { MessageState } from '../record.js';
import { exceptionsOf } from '../rules.js';
import type { Claim, Filter, ListQuery, Position, RecordVersion } from '../storage.js';
import { join, raw, sql, type Sql } from './sql.js';

// These are literals because a planner matches a partial index by its text.
export const EXTENDED = raw('format > 2');
/** A format may be given as a column, if it is not the plain one. */
export function inFormat(format: number | Sql): Sql {
  if (format === FORMAT) return raw(`format = ${FORMAT}`);
  return sql`${EXTENDED} AND format = ${typeof format === 'number' ? raw(format) : format}`;
}
export const DEAD = raw(`visible_at >= ${NEVER}`);
export const ALIVE = raw(`visible_at < ${NEVER}`);
export const RECURRING = raw('schedule IS NOT NULL');
export const FAILED = sql`last_error IS NOT NULL AND ${ALIVE}`;
/** Only an edit by hand puts a record here: with microseconds, say, or with text in SQLite. */
export const STRAY = raw(`visible_at > ${NEVER}`);

/** For a lookup by id: it matches no partial index, so only the key can be chosen. */
export const inAnyOf = (formats: readonly number[]) =>
  raw(formats.length > 0 ? `format + 0 IN (${formats.join(', ')})` : 'FALSE');
export const KNOWN_FORMAT = inAnyOf(FORMATS);

/** A table with one row for each of these formats, in the column `kind`. */
export function kinds(formats: readonly number[]): Sql {
  return raw(`(SELECT column1 AS kind FROM (VALUES (${formats.join('), (')})) AS listed) AS kinds`);
}

/** `stateOf`, in SQL. */
function inState(state: MessageState, now: number): Sql {
  if (state === 'dead') return DEAD;
  if (state === 'running') return sql`${ALIVE} AND lease_end > ${now}`;
  return sql`${ALIVE} AND ${unleased(now)}`;
}

const unleased = (now: number) => sql`(lease_end IS NULL OR lease_end <= ${now})`;

/** With no `format`, it is for rows that are found by id, or as `spansFormats` says. It leaves out `ids`. */
export function matching(filter: Filter, now: number, format?: number): Sql {
  const { topic, state, idPrefix, key, recurring, only } = filter;
  const conditions = [format === undefined ? inAnyOf(formatsOf(filter)) : inFormat(format)];
  if (key !== undefined) conditions.push(sql`key = ${key}`);
  if (topic !== undefined) conditions.push(sql`topic = ${topic}`);
  // With one bound on the time, as SQLite seeks by either of two.
  if (only === 'overdue') conditions.push(sql`visible_at <= ${now} AND ${unleased(now)}`);
  else if (state !== undefined) conditions.push(inState(state, now));
  if (idPrefix !== undefined) conditions.push(startingWith(idPrefix));
  if (recurring !== undefined) conditions.push(recurring ? RECURRING : sql`schedule IS NULL`);
  if (only === 'retrying') conditions.push(sql`${FAILED} AND attempts > 0`);
  return join(conditions, ' AND ');
}

/** Gives a subquery of these texts, with one parameter however many there are. */
export type Among = (texts: readonly string[]) => Sql;

/** What a claim may take of a topic, if it is not paused. */
export function claimable(claim: Claim, topic: Sql, format: number | Sql, among: Among): Sql {
  const due = sql`${inFormat(format)} AND topic = ${topic} AND visible_at <= ${claim.now}`;
  const except = exceptionsOf(claim);
  if (!except) return due;
  return sql`${due} AND NOT (id IN (${among(except.ids)}) AND version IN (${among(except.versions)}))`;
}

/** Those of these records that still have their versions. A version is never used twice. */
export function unchanged(records: readonly RecordVersion[], among: Among): Sql {
  const [ids, versions] = [records.map(({ id }) => id), records.map(({ version }) => version)];
  return sql`id IN (${among(ids)}) AND (version IN (${among(versions)}) AND ${KNOWN_FORMAT}) IS TRUE`;
}

/** The records after the page before, in a form that an index can seek to. */
export function pastCursor({ after, topic, idPrefix }: Omit<ListQuery, 'limit'>): Sql {
  if (!after) return sql`TRUE`;
  return idPrefix === undefined ? lying('>', after, topic) : sql`id > ${after.id}`;
}

/** The records on one side of a position in the index. `only` is the one topic sought, if any. */
export function lying(side: '>' | '<=', { topic, visibleAt, id }: Position, only?: string): Sql {
  if (only === topic) return sql`(visible_at, id) ${raw(side)} (${visibleAt}, ${id})`;
  return sql`(topic, visible_at, id) ${raw(side)} (${topic}, ${visibleAt}, ${id})`;
}

/** A range rather than `LIKE`: nothing in it is a wildcard, and the key serves it. */
export function startingWith(prefix: string): Sql {
  const points = Array.from(prefix, (character) => character.codePointAt(0) ?? 0);
  while (points.at(-1) === 0x10ffff) points.pop();
  const last = points.pop();
  if (last === undefined) return sql`id >= ${prefix}`;

  // U+D800 to U+DFFF are not characters.
  const end = String.fromCodePoint(...points, last === 0xd7ff ? 0xe000 : last + 1);
  return sql`id >= ${prefix} AND id < ${end}`;
}
