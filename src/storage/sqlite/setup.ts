import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type BetterSqlite3 from 'better-sqlite3';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { loadPeer } from '../../core/load-peer.js';
import { show } from '../../core/message/show.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { codeOf, Database, DIALECT, retryWhileBusy } from './database.js';

/**
 * The longest pause after an index, in milliseconds. A connection that waits for the write lock in
 * SQLite's own way tries again every 100 ms, so it gets its turn.
 */
const MAX_PAUSE = 150;

/** Opens a file, and sets its tables up. It creates the file and its folder if they are missing. */
export async function openDatabase(
  path: string,
  tables: Tables,
  deadline?: Deadline,
): Promise<Database> {
  const { default: Driver } = await loadPeer<{ default: typeof BetterSqlite3 }>(
    'better-sqlite3',
    'The SQLite backend',
    'better-sqlite3@12',
  );
  const database = new Database(Driver, path);
  try {
    await mkdir(dirname(path), { recursive: true });
    // Restart the deadline, so that the time spent loading the driver does not count.
    deadline?.progressed();
    await setUp(database, tables, deadline);
    return database;
  } catch (cause) {
    database.close();
    if (cause instanceof PitstopError) throw cause;
    const message = `Pitstop cannot open the SQLite file ${show(path)}: ${(cause as Error).message}`;
    throw new PitstopError('PITSTOP_SETUP', message, { cause });
  }
}

/**
 * Creates whatever is missing of the tables and their indexes. SQLite cannot build an index without
 * the write lock, or in parts. So on a table with rows, each index of the extension gets its own
 * transaction, and other processes can write in between.
 */
async function setUp(database: Database, tables: Tables, deadline?: Deadline): Promise<void> {
  const inTransaction = <T>(work: () => T) =>
    retryWhileBusy(() => database.checked().transaction(work), deadline);
  try {
    const laterIndexes = await inTransaction(() => createQuickParts(database, tables));
    for (const statement of laterIndexes) {
      const began = performance.now();
      await inTransaction(() => database.run(statement));
      await setTimeout(Math.min(MAX_PAUSE, performance.now() - began));
      deadline?.progressed();
    }
    tables.extended = true;
  } catch (error) {
    throw codeOf(error) === 'SQLITE_ERROR' ? tables.unusableError(error as Error) : error;
  }
}

/** Returns the statements of the indexes that it has left out, because they read every row. */
function createQuickParts(database: Database, tables: Tables): Sql[] {
  const namesOf = (list: Sql) =>
    database.all<{ name: string }>(sql`SELECT name FROM ${list}`).map(({ name }) => name);
  if (namesOf(sql`pragma_table_info(${tables.nameOf('_meta')})`).length > 0) {
    tables.throwIfNewer(database.all(tables.selectVersions()));
  }
  for (const statement of tables.create(DIALECT)) database.run(statement);

  const columns = namesOf(sql`pragma_table_info(${tables.nameOf('')})`);
  for (const [name, type] of Object.entries(tables.addedColumns(DIALECT))) {
    if (columns.includes(name)) continue;
    database.run(sql`ALTER TABLE ${tables.messages} ADD COLUMN ${raw(name)} ${type}`);
  }

  const indexes = namesOf(sql`pragma_index_list(${tables.nameOf('')})`);
  const missing = [...tables.addedIndexes(DIALECT)]
    .filter(([name]) => !indexes.includes(name))
    .map(([, statement]) => statement);
  const hasRows = database.all(sql`SELECT 1 FROM ${tables.messages} LIMIT 1`).length > 0;
  if (hasRows) return missing;
  for (const statement of missing) database.run(statement);
  return [];
}
