import type { Deadline } from '../../core/deadline.js';
import { ALIVE } from '../sql/conditions.js';
import { join, raw, sql, type Sql } from '../sql/sql.js';

/**
 * A condition that is always true, and is there for its side effect. If `synchronous_commit` is
 * off, it turns it on for this transaction, so that the commit waits for the disk. It leaves any
 * other value of the setting unchanged.
 */
export const DURABLY = sql`(
  SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)
) IS NOT NULL`;

/**
 * Builds a condition that is always true. If the deadline has a `lockWait`, the condition sets
 * `lock_timeout` for this transaction, which limits how long the statement waits for a locked row.
 */
export function withLockTimeout(deadline: Pick<Deadline, 'lockWait'> | undefined): Sql {
  if (deadline?.lockWait === undefined) return sql`TRUE`;
  const wait = String(Math.ceil(deadline.lockWait));
  return sql`(SELECT set_config('lock_timeout', ${wait}, true)) IS NOT NULL`;
}

/** The PostgreSQL form of `SelectTexts`. */
export function selectTexts(texts: readonly string[]): Sql {
  return sql`SELECT unnest(${arrayOf(texts, 'text')}) AS value`;
}

/** The PostgreSQL type of each column to send. */
type ColumnTypes<T> = { [Column in keyof T]?: string };

/**
 * Turns `rows` into a table named `batch`, which is sent as one array parameter for each column. An
 * extra column, named `place` by default, has each row's position, counted from 1.
 */
export function unnest<T>(
  rows: readonly T[],
  types: ColumnTypes<T>,
  positionColumn = sql`place`,
): Sql {
  const arrays = columnsOf(types).map(([name, type]) => {
    const values = rows.map((row) => row[name] ?? null);
    // `unnest` pads a short array with nulls, so a column that is all null need not be sent.
    return values.some((value) => value !== null) ? arrayOf(values, type) : raw(`NULL::${type}[]`);
  });
  return sql`unnest(${join(arrays)}) WITH ORDINALITY AS batch (${namesOf(types)}, ${positionColumn})`;
}

/**
 * Like `unnest`, for a statement that needs no positions. A single row is sent as plain values,
 * which is cheaper than arrays.
 */
export function batchOf<T>(rows: readonly T[], types: ColumnTypes<T>): Sql {
  const [row] = rows;
  if (!row || rows.length > 1) return unnest(rows, types, sql`unused`);
  const values = columnsOf(types).map(([name, type]) => sql`${row[name]}::${raw(type)}`);
  return sql`(VALUES (${join(values)})) AS batch (${namesOf(types)})`;
}

/**
 * Builds an array parameter. The subquery hides the array's length from the planner, which then
 * looks the rows up by primary key whatever the table's statistics say.
 */
export function arrayOf(values: readonly unknown[], type: string): Sql {
  return sql`(SELECT ${values}::${raw(type)}[])::${raw(type)}[]`;
}

/**
 * Builds a subquery that sends one wake-up for all the rows of `changed`, a CTE that the statement
 * must define. It sends none if there are no rows or all are dead.
 */
export function wakeUpFor(channel: string): Sql {
  return sql`(
    SELECT pg_notify(${channel}, json_strip_nulls(json_build_object(
      'topic', CASE WHEN min(topic) = max(topic) THEN min(topic) END,
      'visibleAt', min(visible_at)
    ))::text)
    FROM changed WHERE ${ALIVE} HAVING count(*) > 0
  )`;
}

function columnsOf<T>(types: ColumnTypes<T>) {
  return Object.entries(types) as [keyof T, string][];
}

function namesOf(types: object): Sql {
  return raw(Object.keys(types).join(', '));
}
