// SQLite cannot index a list, so each tag has a row in a table of its own. Triggers keep that table
// up to date for every writer, 0.2.0 included. `sql/tags.ts` says where the tags are stored.
import { raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { hasTags, TAGS_FIELD, TAGS_TEXT_FROM } from '../sql/tags.js';
import { encodeTag } from '../trace.js';
import type { Database } from './database.js';

/** Where the rows of one table have their tags. `row` is the name that a statement gives a row. */
export interface TaggedTable {
  /** The suffix of the table's name. */
  suffix: string;
  primaryKey: Sql;
  /** The column that holds the tags. */
  column: Sql;
  isTagged(row: Sql): Sql;
  /** Builds an expression for a text that begins with the encoded tags. */
  text(row: Sql): Sql;
}

export const TAGGED_MESSAGES: TaggedTable = {
  suffix: '',
  primaryKey: sql`id`,
  column: sql`trace`,
  isTagged: (row) => hasTags(sql`${row}.trace`),
  text: (row) => sql`${row}.trace`,
};

export const TAGGED_HISTORY: TaggedTable = {
  suffix: '_history',
  primaryKey: sql`place`,
  column: sql`details`,
  isTagged: (row) =>
    sql`substr(${row}.details, ${raw(`${TAGS_FIELD.from}, ${TAGS_FIELD.length}) = x'${TAGS_FIELD.hex}'`)}`,
  text: (row) => sql`CAST(substr(${row}.details, ${raw(TAGS_TEXT_FROM)}) AS text)`,
};

/** Builds the condition that a row has a tag. The table of tags must exist. */
export function hasTag(tables: Tables, { suffix, primaryKey }: TaggedTable, tag: string): Sql {
  const side = tables.qualified(`${suffix}_tagged`);
  return sql`${primaryKey} IN (SELECT pitstop_row FROM ${side} WHERE tag = ${encodeTag(tag)})`;
}

/** Implements `indexTags`. It takes the write lock only if there is something to create. */
export function indexTags(database: Database, tables: Tables, table: TaggedTable): void {
  const { suffix } = table;
  const exists = (name: string) =>
    database.all(sql`SELECT 1 FROM sqlite_master WHERE name = ${tables.nameOf(name)}`).length > 0;
  if (!exists(suffix) || exists(`${suffix}_tags_inserted`)) return;
  database.transaction(() => createTagTable(database, tables, table));
}

/** Creates the table of tags and its triggers, and fills the table from the stored rows. */
function createTagTable(database: Database, tables: Tables, table: TaggedTable): void {
  const { suffix, primaryKey, column } = table;
  const source = tables.qualified(suffix);
  const side = tables.qualified(`${suffix}_tagged`);
  database.run(sql`CREATE TABLE IF NOT EXISTS ${side} (
    tag text NOT NULL,
    pitstop_row text NOT NULL,
    PRIMARY KEY (tag, pitstop_row)
  ) WITHOUT ROWID`);
  // The table outlives a dropped source. Naming the column makes this fail on a table of the app.
  database.run(sql`DELETE FROM ${side} WHERE pitstop_row IS NOT NULL`);
  const stored = sql`stored`;
  database.run(sql`INSERT OR IGNORE INTO ${side}
    SELECT tag.value, stored.${primaryKey} FROM ${source} AS stored, ${eachTag(table, stored)} AS tag
    WHERE ${table.isTagged(stored)}`);

  const add = sql`INSERT INTO ${side}
    SELECT DISTINCT value, NEW.${primaryKey} FROM ${eachTag(table, sql`NEW`)};`;
  const drop = sql`DELETE FROM ${side} WHERE pitstop_row = OLD.${primaryKey}
    AND tag IN (SELECT value FROM ${eachTag(table, sql`OLD`)});`;
  const triggers = {
    inserted: sql`INSERT ON ${source} WHEN ${table.isTagged(sql`NEW`)} BEGIN ${add} END`,
    deleted: sql`DELETE ON ${source} WHEN ${table.isTagged(sql`OLD`)} BEGIN ${drop} END`,
    updated: sql`UPDATE OF ${column} ON ${source} WHEN OLD.${column} IS NOT NEW.${column}
      BEGIN ${drop} ${add} END`,
  };
  for (const [name, rest] of Object.entries(triggers)) {
    const trigger = tables.quoted(`${suffix}_tags_${name}`);
    database.run(sql`CREATE TRIGGER IF NOT EXISTS ${trigger} AFTER ${rest}`);
  }
}

/** Builds a table with each encoded tag of a row in the column `value`. */
function eachTag(table: TaggedTable, row: Sql): Sql {
  const text = table.text(row);
  const list = sql`substr(${text}, 2, instr(${text}, ']') - 2)`;
  const json = sql`'["' || replace(${list}, ',', '","') || '"]'`;
  // A row that was damaged by hand must not fail the statement that writes it.
  return sql`json_each(iif(${table.isTagged(row)} AND json_valid(${json}), ${json}, '[]'))`;
}
