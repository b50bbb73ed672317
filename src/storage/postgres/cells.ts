import type { Deadline } from '../../core/deadline.js';
import type { Swap } from '../extension.js';
import { toStoredRow } from '../sql/row.js';
import { join, raw, sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { arrayOf, DURABLY, unnest } from './fragments.js';

/**
 * Implements `swapMany` as one statement. It skips the rows that another statement has locked,
 * because those are about to get another version, and waiting for them could deadlock.
 */
export async function swapMany(
  database: Database,
  swaps: readonly Swap[],
  deadline?: Deadline,
): Promise<boolean[]> {
  if (swaps.length === 0) return [];
  const { messages, columns } = database.tables;
  const rows = swaps.map(({ id, seen, cell }) =>
    Object.assign(cell ? toStoredRow(cell) : {}, { id, seen }),
  );
  const ids = swaps.map(({ id }) => id);
  const assignments = columns.names.map((name) => raw(`${name} = wanted.${name}`));
  const written = await database.query<{ id: string }>(
    sql`
    WITH wanted AS (
      SELECT * FROM ${unnest(rows, { ...columns.types, seen: 'text' })}
    ), locked AS (
      SELECT id FROM ${messages} WHERE id = ANY(${arrayOf(ids, 'text')}) FOR UPDATE SKIP LOCKED
    ), updated AS (
      UPDATE ${messages} AS stored SET ${join(assignments)} FROM wanted
      WHERE stored.id = ANY(ARRAY(SELECT id FROM locked)) AND stored.id = wanted.id
        AND stored.version = wanted.seen AND wanted.version IS NOT NULL
      RETURNING stored.id
    ), deleted AS (
      DELETE FROM ${messages} AS stored USING wanted
      WHERE stored.id = ANY(ARRAY(SELECT id FROM locked)) AND stored.id = wanted.id
        AND stored.version = wanted.seen AND wanted.version IS NULL
      RETURNING stored.id
    ), inserted AS (
      INSERT INTO ${messages} (${columns.stored})
      SELECT ${columns.stored} FROM wanted WHERE seen IS NULL ORDER BY id
      ON CONFLICT DO NOTHING RETURNING id
    )
    SELECT id FROM (TABLE updated UNION ALL TABLE deleted UNION ALL TABLE inserted) AS written
    WHERE ${DURABLY}`,
    { deadline },
  );
  const writtenIds = new Set(written.map(({ id }) => id));
  return ids.map((id) => writtenIds.has(id));
}
