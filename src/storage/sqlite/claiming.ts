import type { Taking } from '../extension.js';
import { MET_FORMATS } from '../formats.js';
import type { MessageRecord } from '../record.js';
import { leaseEndOf, prioritiesAfter, withinBytes, withinQuota } from '../rules.js';
import { claimable } from '../sql/conditions.js';
import { COLUMNS, toClaimed, toExisting, type ExistingRow, type Row } from '../sql/row.js';
import { join, sql, type Sql } from '../sql/sql.js';
import type { Claim, Quota } from '../storage.js';
import { isRefusal, type Database } from './database.js';

export type Found = Row & { rowid: number };

export function among(texts: readonly string[]): Sql {
  return sql`SELECT value FROM json_each(${JSON.stringify(texts)})`;
}

export function findDue(database: Database, messages: Sql, claim: Claim, quota: Quota): Found[] {
  // SQLite merges the index ranges as they are read.
  const earliest = <T>(columns: Sql, formats: readonly number[], limit: number) => {
    const select = (format: number) => sql`
      SELECT rowid, ${columns} FROM ${messages}
      WHERE ${claimable(claim, sql`${quota.topic}`, format, among)}`;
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
      for (const row of earliest<Found>(COLUMNS.extended.all, formats, left)) {
        left--;
        yield row;
      }
    }
  }
  return withinQuota(
    withinBytes(due(), claim, (row) => (row.payload?.length ?? 0) + (row.journal?.length ?? 0)),
    quota,
  );
}

/** Also writes each row's format and standing, as they are given. */
export function lease(
  database: Database,
  messages: Sql,
  rows: Found[],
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
