import type { Deadline } from '../../core/deadline.js';
import { unchanged } from '../sql/conditions.js';
import { hasLongJournal, withParts } from '../sql/long-journal.js';
import type { Row } from '../sql/row.js';
import { sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { selectTexts } from './fragments.js';
import { DIALECT } from './layout.js';
import { settleStatement } from './leases.js';

/** The columns that an `amend` writes together, and that must therefore be read together. */
type JournalRow = Pick<Row, 'id' | 'format' | 'journal' | 'summary' | 'report' | 'parts'>;

/** No record has this version, so a settlement with it only ends the lease. */
const NO_VERSION = '';

/**
 * Adds the parts of long journals to rows that have just been leased under `token`. The statement
 * that leases cannot read them: its snapshot may be older than the rows that it has locked.
 *
 * A message that was deleted or replaced since has lost its parts, and its handler would repeat the
 * steps that they recorded. So its row is left out, and its lease is ended.
 */
export async function addClaimedParts(
  database: Database,
  rows: Row[],
  token: string,
  deadline?: Deadline,
): Promise<Row[]> {
  const { tables } = database;
  const long = rows.filter(hasLongJournal);
  if (long.length === 0 || !(await database.journal.exists({ deadline }))) return rows;

  const select = sql`
    SELECT id, version, format, journal, summary, report FROM ${tables.messages}
    WHERE ${unchanged(long, selectTexts)} AND token = ${token}`;
  const found = await database.query<JournalRow>(withParts(tables, DIALECT, select), { deadline });
  const journals = new Map(found.map((row) => [row.id, row]));
  const lost = long.filter(({ id }) => !journals.has(id));
  if (lost.length > 0) {
    const releases = lost.map(({ id }) => ({ id, token, version: NO_VERSION, progress: null }));
    await database.query(settleStatement(database, releases), { deadline });
  }
  return rows
    .filter((row) => !lost.includes(row))
    .map((row) => Object.assign(row, journals.get(row.id)));
}
