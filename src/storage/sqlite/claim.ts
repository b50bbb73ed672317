import type { Taking } from '../extension.js';
import { MET_FORMATS } from '../formats.js';
import type { MessageRecord } from '../record.js';
import { leaseEndOf, prioritiesAfter, withinBytes, withinQuota } from '../rules.js';
import { claimable } from '../sql/conditions.js';
import { COLUMNS, toClaimed, toExisting, type ExistingRow, type Row } from '../sql/row.js';
import { join, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Claim, Quota } from '../storage.js';
import { isRefusal, type Database } from './database.js';
import { loadParts } from './journal-table.js';

export type RowWithRowid = Row & { rowid: number };

/** The SQLite form of `SelectTexts`. */
export function selectTexts(texts: readonly string[]): Sql {
  return sql`SELECT value FROM json_each(${JSON.stringify(texts)})`;
}

/** Returns the rows of one topic that a claim should lease, and calls `claim.met` for met rows. */
export function findDue(
  database: Database,
  tables: Tables,
  claim: Claim,
  quota: Quota,
): RowWithRowid[] {
  // SQLite merges the formats' index ranges as it reads them, so this `ORDER BY` needs no sort.
  const earliest = <T>(columns: Sql, formats: readonly number[], limit: number) => {
    const select = (format: number) => sql`
      SELECT rowid, ${columns} FROM ${tables.messages}
      WHERE ${claimable(claim, sql`${quota.topic}`, format, selectTexts)}`;
    return database.iterate<T>(
      sql`${join(formats.map(select), ' UNION ALL ')} ORDER BY visible_at, id LIMIT ${limit}`,
    );
  };
  const met = (claim.met ? MET_FORMATS : []).flatMap((format) => [
    ...earliest<ExistingRow>(sql`id, ${COLUMNS.extended.existing}`, [format], 1),
  ]);
  for (const row of met) claim.met!(toExisting(row));

  function* due() {
    let left = quota.slots + quota.ahead;
    for (const formats of prioritiesAfter(met, claim)) {
      for (const row of earliest<RowWithRowid>(COLUMNS.extended.all, formats, left)) {
        left--;
        loadParts(database, tables, row);
        yield row;
      }
    }
  }
  return withinQuota(withinBytes(due(), claim, bytesOf), quota);
}

function bytesOf({ payload, journal, parts }: Row): number {
  return (payload?.length ?? 0) + (journal?.length ?? 0) + (parts?.length ?? 0);
}

/**
 * Leases these rows, and passes over any that the database refuses. It also writes each row's
 * `format` and `key_standing`, which `take` changes beforehand.
 */
export function leaseRows(
  database: Database,
  messages: Sql,
  rows: RowWithRowid[],
  claim: Taking,
): MessageRecord[] {
  const update = database.prepare(sql`
    UPDATE ${messages}
    SET token = ?, lease_end = ?, visible_at = ?, attempts = attempts + 1, format = ?, key_standing = ?
    WHERE rowid = ?`);
  return rows.flatMap((row) => {
    const end = leaseEndOf(row.format, claim);
    try {
      const { changes } = update.run(
        claim.token,
        end,
        end,
        row.format,
        row.key_standing,
        row.rowid,
      );
      return changes > 0 ? toClaimed(row, claim) : [];
    } catch (error) {
      if (!isRefusal(error) || !claim.passOver) throw error;
      claim.passOver(row, error);
      return [];
    }
  });
}
