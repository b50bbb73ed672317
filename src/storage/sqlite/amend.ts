import type { Amendment } from '../extension.js';
import { withExtendedJournal } from '../formats.js';
import { KNOWN_FORMAT } from '../sql/conditions.js';
import { formatAfterWrite, FORMATS_FOR_PARTS, isLong } from '../sql/long-journal.js';
import { toAmendmentRow } from '../sql/row.js';
import { sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Database } from './database.js';
import { ensureJournalTable } from './journal-table.js';

type AmendmentRow = ReturnType<typeof toAmendmentRow>;

const ASSIGNMENTS = sql`
  format = coalesce(:format, format), summary = coalesce(:summary, summary), report = coalesce(:report, report),
  journal = coalesce(unhex(hex(journal) || nullif(hex(:journal), '')), journal),
  attempts = coalesce(:attempts, attempts), last_error = iif(:attempts IS NULL, last_error, NULL),
  visible_at = coalesce(:visible_at, visible_at), token = iif(:visible_at IS NULL, token, NULL),
  lease_end = iif(:visible_at IS NULL, lease_end, NULL)`;

const MATCHES = sql`id = :id AND version = :version AND token IS :token AND ${KNOWN_FORMAT}
  AND (:seen IS NULL OR :seen = coalesce(summary, 'null'))`;

/** Implements `amend`. Call it in a transaction. */
export function amendAll(
  database: Database,
  tables: Tables,
  amendments: readonly Amendment[],
): boolean[] {
  const amendShort = database.prepare(sql`
    UPDATE ${tables.messages} SET ${ASSIGNMENTS}
    WHERE ${MATCHES} AND NOT ${isLong(sql`journal`)}`);
  return amendments
    .map(toAmendmentRow)
    .map((row) => amendShort.run(row).changes > 0 || amendLong(database, tables, row));
}

/** Applies an amendment to a row whose journal is long. Returns `false` if no row matches. */
function amendLong(database: Database, tables: Tables, row: AmendmentRow): boolean {
  const { messages, journal } = tables;
  const find = database.prepare<{ format: number }>(
    sql`SELECT ${formatAfterWrite(sql`coalesce(:format, format)`)} AS format FROM ${messages} WHERE ${MATCHES}`,
  );
  const found = find.get(row);
  if (!found) return false;

  const { format } = found;
  const update = database.prepare(sql`UPDATE ${messages} SET ${ASSIGNMENTS} WHERE id = :id`);
  const needsPart = row.journal !== null && FORMATS_FOR_PARTS.includes(format);
  if (!needsPart || !ensureJournalTable(database, tables)) {
    return update.run({ ...row, format }).changes > 0;
  }

  const { changes } = update.run({ ...row, format: withExtendedJournal(format), journal: null });
  if (changes === 0) return false;
  database.run(
    sql`INSERT INTO ${journal} (version, entries) VALUES (${row.version}, ${row.journal})`,
  );
  return true;
}
