// The statements that remove rows. Each selects the `id` and the columns of an `ExistingRow` for
// every row that it has removed, with the values that the row had at that moment.
import { encodePayload } from '../../core/message/bson.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { Format, FORMAT } from '../formats.js';
import { outcomeOfRemoval } from '../marks.js';
import { DEAD, KEEPS_RESULT } from '../sql/conditions.js';
import { COLUMNS } from '../sql/row.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { hasTags } from '../sql/tags.js';
import type { Database } from './database.js';
import { DURABLY, wakeUpFor } from './fragments.js';
import { MAY_WRITE } from './orm/text-statement.js';

/**
 * Builds an expression for a number in a row's terms, or null. It is matched as text, because a
 * cast to JSON would fail the whole statement for one damaged row. On a plain row, the value is
 * left over from an earlier version of the record, and is ignored.
 */
function numberInTerms(name: 'markedUntil' | 'keepResult'): Sql {
  return sql`CASE WHEN format <> ${raw(FORMAT)}
    THEN substring(terms from '"${raw(name)}": *([0-9]{1,15}) *[,}]')::bigint END`;
}

/** Builds the delete of the rows that meet `condition`, which must lock them in order of id. */
export function removeStatement({ messages, columns, extended }: Tables, condition: Sql): Sql {
  const deletion = sql`DELETE FROM ${messages} WHERE ${condition} AND ${DURABLY} AND ${MAY_WRITE}`;
  if (extended) return sql`${deletion} RETURNING id, ${columns.existing}`;

  // Another process may have added the extension's columns, and stored ties in them. The inner
  // select takes each column from `gone` if the table has it, and from `absent` if it does not.
  return sql`
    WITH gone AS (${deletion} RETURNING *)
    SELECT found.*
    FROM (
      SELECT NULL AS key, NULL AS key_place, NULL AS key_standing, NULL AS terms, NULL AS summary
    ) AS absent, LATERAL (SELECT id, ${COLUMNS.extended.existing} FROM gone) AS found`;
}

/**
 * Builds the statement that deletes the rows that meet `condition`, but turns a row into a mark
 * where one is left. That choice and the mark's columns are `markLeftBy` in SQL, or
 * `markLeftByRemove` if `endsPeriod` is set. The table must have the extension.
 */
export function removeOrMarkStatement(
  { tables, channel }: Database,
  condition: Sql,
  now: number,
  endsPeriod = false,
): Sql {
  const { messages, columns } = tables;
  const periodEnd = numberInTerms('markedUntil');
  const markedUntil = endsPeriod
    ? sql`NULL::bigint`
    : sql`CASE WHEN ${periodEnd} > ${now} AND ${periodEnd} < ${raw(NEVER)} THEN ${periodEnd} END`;
  const wasMark = raw(`format = ${Format.mark}`);
  const hasOnlyOutcome = sql`${wasMark} AND ${KEEPS_RESULT} AND ${periodEnd} IS NULL`;
  const leavesMark = sql`coalesce(marked_until, keep_result) IS NOT NULL`;
  // The rows are locked in order of id, so that two batches cannot deadlock. The last `IS TRUE`
  // makes the planner hash the ids, which it needs because it cannot estimate their number.
  return sql`
    WITH locked AS (
      SELECT id, ${columns.existing}, ${wasMark} AS was_mark, ${DEAD} AS was_dead,
        ${markedUntil} AS marked_until, ${numberInTerms('keepResult')} AS keep_result
      FROM ${messages} WHERE ${DURABLY} AND ${MAY_WRITE} AND ${condition} AND NOT (${hasOnlyOutcome})
      ORDER BY id FOR UPDATE
    ), deleted AS (
      DELETE FROM ${messages} WHERE id = ANY(ARRAY(SELECT id FROM locked WHERE NOT ${leavesMark}))
      RETURNING id
    ), changed AS (
      UPDATE ${messages} AS stored SET ${markAssignments(now)}
      FROM locked WHERE stored.id = locked.id AND ${leavesMark}
      RETURNING stored.id, stored.topic, stored.visible_at
    )
    SELECT locked.*, ${wakeUpFor(channel)} FROM locked
    WHERE (id IN (SELECT id FROM deleted UNION ALL SELECT id FROM changed)) IS TRUE`;
}

/** Builds the assignments that turn the row `stored` into a mark, from the columns of `locked`. */
function markAssignments(now: number): Sql {
  const outcome = (wasDead: boolean) => encodePayload(outcomeOfRemoval(wasDead, now));
  return sql`
    format = ${raw(Format.mark)}, version = stored.version || ':mark',
    terms = '{' || concat_ws(',', '"markedUntil":' || marked_until, '"keepResult":' || keep_result) || '}',
    payload = CASE WHEN was_mark THEN stored.payload WHEN keep_result IS NULL THEN ${encodePayload({})}
      WHEN was_dead THEN ${outcome(true)} ELSE ${outcome(false)} END,
    visible_at = CASE WHEN was_mark THEN stored.visible_at WHEN keep_result IS NULL THEN marked_until
      ELSE least(${now} + keep_result, ${raw(NEVER - 1)}) END,
    last_error = CASE WHEN keep_result IS NOT NULL AND (was_mark OR was_dead) THEN stored.last_error END,
    trace = CASE WHEN ${hasTags(sql`stored.trace`)} THEN split_part(stored.trace, ']', 1) || ']' END,
    attempts = 0, token = NULL, lease_end = NULL, remaining = NULL, first_tried_at = NULL,
    schedule = NULL, retry = NULL, schedule_id = NULL, key = NULL, key_place = NULL,
    key_standing = NULL, journal = NULL, summary = NULL, report = NULL`;
}
