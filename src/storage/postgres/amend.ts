import type { Deadline } from '../../core/deadline.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Amendment } from '../extension.js';
import { WITH_EXTENDED_JOURNAL } from '../formats.js';
import { KNOWN_FORMAT } from '../sql/conditions.js';
import { formatAfterWrite, FORMATS_FOR_PARTS, isLong, PARTS_INDEX } from '../sql/long-journal.js';
import { AMENDMENT_TYPES, toAmendmentRow } from '../sql/row.js';
import { join, NOTHING, raw, sql, type Sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { batchOf, DURABLY, withLockTimeout, wakeUpFor } from './fragments.js';
import { MAY_WRITE } from './orm/text-statement.js';

export interface AmendOutcome {
  /** The ids of the changed rows. */
  ids: string[] | null;
  /** Whether some changed row now has a long journal that may be given parts. */
  leaves_long: boolean | null;
  /** Whether nothing was written, because the statement must be built with `writesParts`. */
  needs_table: boolean;
}

const FOR_PARTS = raw(`IN (${FORMATS_FOR_PARTS.join(', ')})`);

/** `withExtendedJournal` of the column `next_format`, in SQL. */
const RAISED_FORMAT = sql`CASE next_format ${join(
  [...WITH_EXTENDED_JOURNAL].map(([older, newer]) => raw(`WHEN ${older} THEN ${newer}`)),
  ' ',
)} ELSE next_format END`;

/**
 * Builds the statement for `amend`, which selects an `AmendOutcome`. It locks the rows in order of
 * id, so that two batches cannot deadlock. A part takes its position after that lock, so the
 * positions of one journal are in the order of its appends.
 *
 * Without `writesParts`, the statement appends to the column `journal`, however long that is. If
 * the journal table exists, another process may have written parts that must come first, so the
 * statement then writes nothing at all, and the whole batch can be sent again. The table cannot
 * appear before this transaction ends, because its creation waits for the lock of every writer.
 */
export function amendStatement(
  { tables, channel }: Database,
  amendments: readonly Amendment[],
  writesParts: boolean,
  deadline?: Deadline,
): Sql {
  const { messages, journal } = tables;
  const index = tables.qualified(PARTS_INDEX).render(String).text;
  const needsTable = writesParts
    ? sql`FALSE`
    : sql`EXISTS (SELECT FROM planned WHERE needs_part AND to_regclass(${index}) IS NOT NULL)`;
  const writesPart = writesParts ? sql`needs_part` : sql`FALSE`;
  const insertParts = sql`, parts AS (
    INSERT INTO ${journal} (version, entries) SELECT version, journal FROM planned WHERE needs_part
  )`;
  const givenFormat = sql`coalesce(batch.format, stored.format)`;
  const nextFormat = formatAfterWrite(givenFormat, sql`stored.format`, sql`stored.journal`);
  const clearIfSet = (given: string, column: string) =>
    raw(`${column} = CASE WHEN planned.${given} IS NULL THEN stored.${column} END`);
  return sql`
    WITH planned AS (
      SELECT batch.*, next_format,
        is_long AND batch.journal IS NOT NULL AND next_format ${FOR_PARTS} AS needs_part
      FROM (
        SELECT * FROM ${batchOf(amendments.map(toAmendmentRow), AMENDMENT_TYPES)}
        WHERE ${withLockTimeout(deadline)} AND ${MAY_WRITE} ORDER BY id COLLATE "C"
      ) AS batch, LATERAL (
        SELECT ${nextFormat} AS next_format, ${isLong(sql`stored.journal`)} AS is_long
        FROM ${messages} AS stored
        WHERE id = batch.id AND version = batch.version AND token IS NOT DISTINCT FROM batch.token
          AND ${KNOWN_FORMAT} AND (batch.seen IS NULL OR batch.seen = coalesce(summary, 'null'))
        FOR UPDATE
      ) AS locked
    ), changed AS (
      UPDATE ${messages} AS stored
      SET format = CASE WHEN ${writesPart} THEN ${RAISED_FORMAT} ELSE next_format END,
        journal = CASE WHEN ${writesPart} THEN stored.journal
          ELSE coalesce(stored.journal || planned.journal, stored.journal, planned.journal) END,
        summary = coalesce(planned.summary, stored.summary),
        report = coalesce(planned.report, stored.report),
        attempts = coalesce(planned.attempts, stored.attempts), ${clearIfSet('attempts', 'last_error')},
        visible_at = coalesce(planned.visible_at, stored.visible_at),
        ${clearIfSet('visible_at', 'token')}, ${clearIfSet('visible_at', 'lease_end')}
      FROM planned WHERE stored.id = planned.id AND NOT ${needsTable}
      RETURNING stored.id, stored.topic, coalesce(planned.visible_at, ${raw(NEVER)}) AS visible_at,
        ${isLong(sql`stored.journal`)} AND stored.format ${FOR_PARTS} AS is_left_long
    ) ${writesParts ? insertParts : NOTHING}
    SELECT ${DURABLY}, ${wakeUpFor(channel)}, json_agg(id) AS ids,
      bool_or(is_left_long) AS leaves_long, ${needsTable} AS needs_table
    FROM changed`;
}
