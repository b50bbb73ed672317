import { join, raw, sql, type Sql } from '../sql/sql.js';
import type { Dialect, Tables } from '../sql/tables.js';

export const DIALECT: Dialect = {
  key: sql`text COLLATE "C"`,
  bytes: sql`bytea`,
  // Each delivery leaves dead rows at the head of the index, where every claim has to pass them.
  tableOptions: sql`WITH (autovacuum_vacuum_scale_factor = 0.02)`,
  // Not as JSON, which can fail. It is the last field.
  diedAt: sql`substring(right(last_error, 32) from '"at":([0-9]{1,18})[}]$')::bigint`,
};

/** It rewrites no row. */
export function addColumns(tables: Tables): Sql {
  const additions = Object.entries(tables.addedColumns(DIALECT)).map(
    ([name, type]) => sql`ADD COLUMN IF NOT EXISTS ${raw(name)} ${type}`,
  );
  return sql`ALTER TABLE ${tables.messages} ${join(additions)}`;
}
