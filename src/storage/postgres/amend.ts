import type { Deadline } from '../../core/deadline.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { Amendment } from '../extension.js';
import { KNOWN_FORMAT } from '../sql/conditions.js';
import { AMENDMENT_TYPES, toAmendmentRow } from '../sql/row.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { batchOf, DURABLY, withLockTimeout, wakeUpFor } from './fragments.js';

/**
 * Builds the statement for `amend`. It locks the rows in order of id, so that two batches cannot
 * deadlock, and selects the `ids` of the rows that it has changed.
 */
export function amendStatement(
  { tables: { messages }, channel }: Database,
  amendments: readonly Amendment[],
  deadline?: Deadline,
): Sql {
  const clearIfSet = (given: string, column: string) =>
    raw(`${column} = CASE WHEN planned.${given} IS NULL THEN stored.${column} END`);
  return sql`
    WITH planned AS (
      SELECT batch.* FROM (
        SELECT * FROM ${batchOf(amendments.map(toAmendmentRow), AMENDMENT_TYPES)}
        WHERE ${withLockTimeout(deadline)} ORDER BY id COLLATE "C"
      ) AS batch, LATERAL (
        SELECT FROM ${messages} AS stored
        WHERE id = batch.id AND version = batch.version AND token IS NOT DISTINCT FROM batch.token
          AND ${KNOWN_FORMAT} AND (batch.seen IS NULL OR batch.seen = coalesce(summary, 'null'))
        FOR UPDATE
      ) AS locked
    ), changed AS (
      UPDATE ${messages} AS stored
      SET format = planned.format, summary = coalesce(planned.summary, stored.summary),
        journal = coalesce(stored.journal || planned.journal, stored.journal, planned.journal),
        report = coalesce(planned.report, stored.report),
        attempts = coalesce(planned.attempts, stored.attempts), ${clearIfSet('attempts', 'last_error')},
        visible_at = coalesce(planned.visible_at, stored.visible_at),
        ${clearIfSet('visible_at', 'token')}, ${clearIfSet('visible_at', 'lease_end')}
      FROM planned WHERE stored.id = planned.id
      RETURNING stored.id, stored.topic, coalesce(planned.visible_at, ${raw(NEVER)}) AS visible_at
    )
    SELECT ${DURABLY}, ${wakeUpFor(channel)}, json_agg(id) AS ids FROM changed`;
}
