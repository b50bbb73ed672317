import { ALIVE } from '../sql/conditions.js';
import { join, raw, sql, type Sql } from '../sql/sql.js';

/**
 * A condition that is always true. It makes the commit of its statement wait for the disk where
 * `synchronous_commit` is off, and leaves any other setting as it is.
 */
export const DURABLY = sql`(
  SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)
) IS NOT NULL`;

/** A batch as a table named `batch`, sent as one array for each column. `place` counts from 1. */
export function unnest<T>(rows: readonly T[], types: { [Column in keyof T]?: string }): Sql {
  const columns = Object.entries(types) as [keyof T & string, string][];
  const arrays = columns.map(([name, type]) =>
    arrayOf(
      rows.map((row) => row[name]),
      type,
    ),
  );
  const names = raw(columns.map(([name]) => name).join(', '));
  return sql`unnest(${join(arrays)}) WITH ORDINALITY AS batch (${names}, place)`;
}

/** The subquery hides the length, so that the planner keeps to the key whatever its statistics. */
export function arrayOf(values: readonly unknown[], type: string): Sql {
  // `unnest` pads a short array with nulls, so a column that is all null need not be sent.
  const sent = values.every((value) => value === null || value === undefined) ? [] : values;
  return sql`(SELECT ${sent}::${raw(type)}[])::${raw(type)}[]`;
}

/** Sends one wake-up for all the rows of `changed`, or none if none of them can be claimed. */
export function wakeUpFor(channel: string): Sql {
  return sql`(
    SELECT pg_notify(${channel}, json_strip_nulls(json_build_object(
      'topic', CASE WHEN min(topic) = max(topic) THEN min(topic) END,
      'visibleAt', min(visible_at)
    ))::text)
    FROM changed WHERE ${ALIVE} HAVING count(*) > 0
  )`;
}
