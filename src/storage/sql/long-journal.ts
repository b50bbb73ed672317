// An append to the column `journal` rewrites its whole value, so its cost grows with the journal.
// Once that column is long, it therefore stays as it is, and each further append inserts one row,
// a part, into the table `<name>_journal`. The whole journal is the column followed by its parts.
// This file has the rules that SQLite and PostgreSQL share.
import { EXTENDED_JOURNAL_FORMATS, WITH_EXTENDED_JOURNAL } from '../formats.js';
import type { Row } from './row.js';
import { raw, sql, type Sql } from './sql.js';
import type { Dialect, Tables } from './tables.js';

/**
 * The size from which the column `journal` is long. It is part of the stored format: the triggers
 * contain it, and a process with a higher value would not read the parts that others have written.
 */
export const LONG_JOURNAL_BYTES = 32 * 1024;

/**
 * The suffix of the journal table's index. Pitstop recognises the table by this index, so that it
 * does not mistake a table of the app that has the same name for its own.
 */
export const PARTS_INDEX = '_journal_order';

/** Returns whether the row's journal is long, and so may have parts. */
export function hasLongJournal({ journal }: Pick<Row, 'journal'>): boolean {
  return (journal?.length ?? 0) >= LONG_JOURNAL_BYTES;
}

/** `hasLongJournal`, in SQL. Neither database reads a journal to find its length. */
export function isLong(journal: Sql): Sql {
  return sql`(coalesce(length(${journal}), 0) >= ${raw(LONG_JOURNAL_BYTES)})`;
}

/** Builds the condition that a row, with these two columns, has a long and extended journal. */
export function mayHaveParts(format: Sql, journal: Sql): Sql {
  return sql`(${format} IN (${raw(EXTENDED_JOURNAL_FORMATS.join(', '))}) AND ${isLong(journal)})`;
}

/**
 * Builds the format that a row has after a write of the format `given`. A row that may have parts
 * keeps its own, because `given` may come from a read before the first part was written, and 0.2.0
 * would claim a row of that format and repeat the steps that are in its parts.
 */
export function formatAfterWrite(given: Sql, format = sql`format`, journal = sql`journal`): Sql {
  return sql`CASE WHEN ${mayHaveParts(format, journal)} THEN ${format} ELSE ${given} END`;
}

/** The formats whose journals may be given parts. Each is extended, or can be raised to be. */
export const FORMATS_FOR_PARTS: readonly number[] = [
  ...WITH_EXTENDED_JOURNAL.keys(),
  ...EXTENDED_JOURNAL_FORMATS,
];

/** Builds a subquery for the bytes of all the parts of one version, in order, or null. */
export function partsOf({ journal }: Tables, { joinedParts }: Dialect, version: Sql): Sql {
  return sql`(SELECT ${joinedParts} FROM ${journal} AS part WHERE part.version = ${version})`;
}

/**
 * Adds the column `parts` to the rows of a select. It is one statement, so each row and its parts
 * come from the same snapshot.
 */
export function withParts(tables: Tables, dialect: Dialect, select: Sql): Sql {
  const parts = partsOf(tables, dialect, sql`message.version`);
  return sql`
    SELECT message.*, CASE WHEN ${isLong(sql`message.journal`)} THEN ${parts} END AS parts
    FROM (${select}) AS message`;
}

/**
 * Returns the triggers that delete the parts of a message, as the middle of a `CREATE TRIGGER`, by
 * the suffix of their names. Triggers cover every statement that deletes or replaces a message,
 * including those of 0.2.0.
 */
export function cleanUpTriggers({ messages }: Tables): Record<string, Sql> {
  const wasLong = isLong(sql`OLD.journal`);
  return {
    _journal_deleted: sql`AFTER DELETE ON ${messages} FOR EACH ROW WHEN ${wasLong}`,
    _journal_replaced: sql`AFTER UPDATE OF version, journal ON ${messages} FOR EACH ROW
      WHEN (${wasLong} AND (NEW.version <> OLD.version OR NEW.journal IS NULL))`,
  };
}
