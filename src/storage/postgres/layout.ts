import { join, raw, sql, type Sql } from '../sql/sql.js';
import type { Dialect, Tables } from '../sql/tables.js';

export const DIALECT: Dialect = {
  key: sql`text COLLATE "C"`,
  bytes: sql`bytea`,
  // Each delivery leaves dead tuples at the start of the index, and every claim has to scan past
  // them. So the table is vacuumed more often than by default.
  tableOptions: sql`WITH (autovacuum_vacuum_scale_factor = 0.02)`,
  // A cast to JSON would fail on damaged text, so `at` is matched as text. It is always the last
  // field of `last_error`.
  diedAt: sql`substring(right(last_error, 32) from '"at":([0-9]{1,18})[}]$')::bigint`,
  joinedParts: sql`string_agg(entries, ''::bytea ORDER BY position)`,
};

/** Builds the statement that adds the extension's columns. It does not rewrite any row. */
export function addColumnsStatement(tables: Tables): Sql {
  const additions = Object.entries(tables.addedColumns(DIALECT)).map(
    ([name, type]) => sql`ADD COLUMN IF NOT EXISTS ${raw(name)} ${type}`,
  );
  return sql`ALTER TABLE ${tables.messages} ${join(additions)}`;
}
