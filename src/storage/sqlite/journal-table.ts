import { cleanUpTriggers, hasLongJournal, PARTS_INDEX, partsOf } from '../sql/long-journal.js';
import type { Row } from '../sql/row.js';
import { sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { DIALECT, type Database } from './database.js';

/** Returns whether the table for the parts of long journals exists. */
export function hasJournalTable(database: Database, tables: Tables): boolean {
  const columns = sql`SELECT 1 FROM pragma_index_info(${tables.nameOf(PARTS_INDEX)})`;
  return database.all(columns).length > 0;
}

/**
 * Creates the journal table and its triggers if they are missing. Returns `false` if the app has a
 * table of that name. Call it in a transaction.
 */
export function ensureJournalTable(database: Database, tables: Tables): boolean {
  const { journal } = tables;
  if (!hasJournalTable(database, tables)) {
    const columns = sql`SELECT 1 FROM pragma_table_info(${tables.nameOf('_journal')})`;
    if (database.all(columns).length > 0) return false;
    // `position` names the rowid, so a new row sorts after all others, and `VACUUM` preserves it.
    database.run(sql`CREATE TABLE ${journal} (
      version text NOT NULL,
      position integer PRIMARY KEY,
      entries blob NOT NULL
    )`);
    database.run(sql`CREATE INDEX ${tables.quoted(PARTS_INDEX)} ON ${journal} (version)`);
  }
  // The triggers are dropped with the messages table, so they can be missing on their own.
  for (const [suffix, event] of Object.entries(cleanUpTriggers(tables))) {
    database.run(sql`
      CREATE TRIGGER IF NOT EXISTS ${tables.quoted(suffix)} ${event}
      BEGIN DELETE FROM ${journal} WHERE version = OLD.version; END`);
  }
  return true;
}

/** Sets `row.parts` if the row has any. Call it in the transaction that has read the row. */
export function loadParts(database: Database, tables: Tables, row: Row): void {
  if (!hasLongJournal(row) || !hasJournalTable(database, tables)) return;
  const parts = partsOf(tables, DIALECT, sql`${row.version}`);
  const [found] = database.all<Pick<Row, 'parts'>>(sql`SELECT ${parts} AS parts`);
  row.parts = found!.parts;
}
