import type { Deadline } from '../../core/deadline.js';
import type { MessageRecord } from '../record.js';
import { withinBytes, withinQuota } from '../rules.js';
import { sift } from '../sift.js';
import { claimable } from '../sql/conditions.js';
import { type Row, toClaimed } from '../sql/row.js';
import { sql } from '../sql/sql.js';
import type { Claim } from '../storage.js';
import type { Database } from './database.js';
import { among } from './fragments.js';
import { claiming, SIZE, unclaiming } from './leases.js';
import { isRefusal } from './query.js';

type Candidate = Pick<Row, 'id' | 'topic' | 'version' | 'attempts'> & { size: number };

/** Claims a batch in one statement, which looks past locked rows. */
export class Claimer {
  /** The tokens of claims that failed, and yet may have been applied. */
  private unconfirmed: string[] = [];

  async claim(database: Database, claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    await this.undoUnconfirmed(database, deadline);
    try {
      const rows = await database
        .query<Row>(claiming(database.tables, claim), { deadline })
        .catch((error) => {
          if (!isRefusal(error) || !claim.passOver) throw error;
          return claimAroundRefused(database, claim, deadline);
        });
      return rows.map((row) => toClaimed(row, claim.token, claim.leaseEnd));
    } catch (error) {
      this.unconfirmed.push(claim.token);
      throw error;
    }
  }

  async undoUnconfirmed(database: Database, deadline?: Deadline): Promise<void> {
    const tokens = [...this.unconfirmed];
    if (tokens.length === 0) return;
    await database.query(unclaiming(database.tables, tokens), { deadline }).catch((error) => {
      // What cannot be given back comes again when its lease ends.
      if (!isRefusal(error)) throw error;
    });
    this.unconfirmed = this.unconfirmed.filter((token) => !tokens.includes(token));
  }
}

/** One row that is refused fails the whole statement, so the claim is made again in parts. */
async function claimAroundRefused(database: Database, claim: Claim, deadline?: Deadline) {
  const { tables } = database;
  const candidates: Candidate[] = [];
  for (const quota of claim.quotas) {
    const first = sql`ORDER BY visible_at, id LIMIT ${quota.slots + quota.ahead}`;
    const earliest = (format: number) => sql`
      SELECT id, topic, version, attempts, visible_at, ${SIZE} AS size FROM ${tables.messages}
      WHERE ${claimable(claim, sql`${quota.topic}`, format, among)} ${first}`;
    const due = await database.query<Candidate>(sql`${tables.inEachFormat(earliest)} ${first}`, {
      deadline,
    });
    candidates.push(...withinBytes(withinQuota(due, quota), claim, ({ size }) => size));
  }

  const won = new Map<string, Row>();
  const refused = await sift(candidates, async (part) => {
    const statement = claiming(
      tables,
      claim,
      part.map(({ id }) => id),
    );
    try {
      for (const row of await database.query<Row>(statement, { deadline })) won.set(row.id, row);
      return undefined;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return error;
    }
  });
  for (const [candidate, error] of refused) claim.passOver?.(candidate, error);
  return candidates.flatMap(({ id }) => won.get(id) ?? []);
}
