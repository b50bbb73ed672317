import type { Deadline } from '../../core/deadline.js';
import { ALIVE } from '../sql/conditions.js';
import { join, raw, sql, type Sql } from '../sql/sql.js';

/**
 * A condition that is always true. It makes the commit of its statement wait for the disk where
 * `synchronous_commit` is off, and leaves any other setting as it is.
 */
export const DURABLY = sql`(
  SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)
) IS NOT NULL`;

/** A condition that is always true. It limits how long its statement waits for a locked row. */
export function withLockTimeout(deadline: Pick<Deadline, 'lockWait'> | undefined): Sql {
  if (deadline?.lockWait === undefined) return sql`TRUE`;
  const wait = String(Math.ceil(deadline.lockWait));
  return sql`(SELECT set_config('lock_timeout', ${wait}, true)) IS NOT NULL`;
}

export function among(texts: readonly string[]): Sql {
  return sql`SELECT unnest(${arrayOf(texts, 'text')}) AS value`;
}

type Types<T> = { [Column in keyof T]?: string };

/** A batch as a table named `batch`, sent as one array for each column. `place` counts from 1. */
export function unnest<T>(rows: readonly T[], types: Types<T>, place = sql`place`): Sql {
  const arrays = columnsOf(types).map(([name, type]) => {
    const values = rows.map((row) => row[name] ?? null);
    // `unnest` pads a short array with nulls, so a column that is all null need not be sent.
    return values.some((value) => value !== null) ? arrayOf(values, type) : raw(`NULL::${type}[]`);
  });
  return sql`unnest(${join(arrays)}) WITH ORDINALITY AS batch (${namesOf(types)}, ${place})`;
}

/** As `unnest` with no `place`. One row alone goes without arrays, which cost more than it does. */
export function batchOf<T>(rows: readonly T[], types: Types<T>): Sql {
  const [row] = rows;
  if (!row || rows.length > 1) return unnest(rows, types, sql`unused`);
  const values = columnsOf(types).map(([name, type]) => sql`${row[name]}::${raw(type)}`);
  return sql`(VALUES (${join(values)})) AS batch (${namesOf(types)})`;
}

/** The subquery hides the length, so that the planner keeps to the key whatever its statistics. */
export function arrayOf(values: readonly unknown[], type: string): Sql {
  return sql`(SELECT ${values}::${raw(type)}[])::${raw(type)}[]`;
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

function columnsOf<T>(types: Types<T>) {
  return Object.entries(types) as [keyof T, string][];
}

function namesOf(types: object): Sql {
  return raw(Object.keys(types).join(', '));
}
