import type { Deadline } from '../../core/deadline.js';
import type { Taking } from '../extension.js';
import { MET_FORMATS } from '../formats.js';
import type { MessageRecord } from '../record.js';
import { prioritiesAfter, withinBytes, withinQuota } from '../rules.js';
import { sift } from '../sift.js';
import { claimable, unchanged } from '../sql/conditions.js';
import { toClaimed, toRecord, type Row } from '../sql/row.js';
import { sql } from '../sql/sql.js';
import type { Claim, RecordVersion } from '../storage.js';
import { addClaimedParts } from './claimed-parts.js';
import type { Database } from './database.js';
import { selectTexts } from './fragments.js';
import type { Floors } from './heads.js';
import {
  claimStatement,
  CLAIM_ORDER,
  rowSize,
  takeStatement,
  undoClaimsStatement,
} from './leases.js';
import { isRefusal } from './query.js';

type Candidate = Pick<Row, 'id' | 'topic' | 'version' | 'attempts'> & { size: number };

/**
 * Implements `claim` and `take`. Each is normally one statement, which skips locked rows. If a
 * claim fails, its statement may still have committed, so the next call gives back whatever it
 * leased.
 */
export class Claimer {
  /** The tokens of claims that threw, but that the server may have committed all the same. */
  private unconfirmed: string[] = [];

  claim(
    database: Database,
    claim: Claim,
    floors: Floors[] | undefined,
    deadline?: Deadline,
  ): Promise<MessageRecord[]> {
    return this.withUndoOnFailure(database, claim, deadline, async () => {
      const rows = await database
        .query<Row>(claimStatement(database.tables, claim, { floors }), { deadline })
        .catch((error) => {
          if (!isRefusal(error) || !claim.passOver) throw error;
          return claimAroundRefused(database, claim, deadline);
        });
      const isMet = ({ format }: Row) => MET_FORMATS.includes(format);
      for (const row of rows.filter(isMet)) claim.met?.(toRecord(row));
      const leased = rows.filter((row) => !isMet(row));
      const whole = await addClaimedParts(database, leased, claim.token, deadline);
      return whole.map((row) => toClaimed(row, claim));
    });
  }

  take(database: Database, records: readonly RecordVersion[], claim: Taking, deadline?: Deadline) {
    const take = (part: readonly RecordVersion[]) =>
      database.query<Row>(takeStatement(database.tables, part, claim), { deadline });
    return this.withUndoOnFailure(database, claim, deadline, async () => {
      const rows = await take(records).catch(async (error) => {
        if (!isRefusal(error) || !claim.passOver) throw error;
        const statement = sql`
          SELECT id, topic, version FROM ${database.tables.messages} WHERE ${unchanged(records, selectTexts)}`;
        return leaseAroundRefused(
          await database.query<Candidate>(statement, { deadline }),
          claim,
          take,
        );
      });
      return (await addClaimedParts(database, rows, claim.token, deadline)).map(toRecord);
    });
  }

  /** Gives back the records that failed claims may have leased, as no handler will run them. */
  async undoUnconfirmed(database: Database, deadline?: Deadline): Promise<void> {
    const tokens = [...this.unconfirmed];
    if (tokens.length === 0) return;
    await database
      .query(undoClaimsStatement(database.tables, tokens), { deadline })
      .catch((error) => {
        // If the database refuses the write, the records are due again when their leases end.
        if (!isRefusal(error)) throw error;
      });
    this.unconfirmed = this.unconfirmed.filter((token) => !tokens.includes(token));
  }

  /** Undoes earlier failed claims, runs `lease`, and remembers its token if it throws. */
  private async withUndoOnFailure<T>(
    database: Database,
    { token }: Taking,
    deadline: Deadline | undefined,
    lease: () => Promise<T>,
  ): Promise<T> {
    await this.undoUnconfirmed(database, deadline);
    try {
      return await lease();
    } catch (error) {
      this.unconfirmed.push(token);
      throw error;
    }
  }
}

/**
 * Repeats a claim in parts, because one row that the database refuses fails the whole statement.
 * Returns the leased rows and the met rows, as the single statement would have.
 */
async function claimAroundRefused(database: Database, claim: Claim, deadline?: Deadline) {
  const { tables } = database;
  const met = await readMetRows(database, claim, deadline);
  const candidates: Candidate[] = [];
  for (const quota of claim.quotas) {
    const limit = sql`LIMIT ${quota.slots + quota.ahead}`;
    const earliest = (format: number) => sql`
      SELECT id, format, topic, version, attempts, visible_at, ${rowSize(tables)} AS size FROM ${tables.messages}
      WHERE ${claimable(claim, sql`${quota.topic}`, format, selectTexts)} ORDER BY visible_at, id ${limit}`;
    const metInTopic = met.filter(({ topic }) => topic === quota.topic);
    const all = tables.inEachFormat(earliest, prioritiesAfter(metInTopic, claim).flat());
    const due = await database.query<Candidate>(
      sql`SELECT * FROM (${all}) AS due ORDER BY ${CLAIM_ORDER} ${limit}`,
      { deadline },
    );
    candidates.push(...withinBytes(withinQuota(due, quota), claim, ({ size }) => size));
  }
  const leased = await leaseAroundRefused(candidates, claim, (part) => {
    const onlyIds = part.map(({ id }) => id);
    return database.query<Row>(claimStatement(tables, { ...claim, met: undefined }, { onlyIds }), {
      deadline,
    });
  });
  return [...leased, ...met];
}

/**
 * Returns the rows that a claim reports to `met`. The quotas are set to zero, so the statement
 * writes nothing and cannot be refused.
 */
async function readMetRows(database: Database, claim: Claim, deadline?: Deadline): Promise<Row[]> {
  if (!claim.met) return [];
  const quotas = claim.quotas.map(({ topic }) => ({ topic, slots: 0, ahead: 0 }));
  return database.query<Row>(claimStatement(database.tables, { ...claim, quotas }), { deadline });
}

/**
 * Leases the candidates in ever smaller parts, and passes over each row that the database refuses.
 * Returns the leased rows in the order of `candidates`.
 */
async function leaseAroundRefused(
  candidates: Candidate[],
  claim: Taking,
  lease: (part: Candidate[]) => Promise<Row[]>,
): Promise<Row[]> {
  const leased = new Map<string, Row>();
  const refused = await sift(candidates, async (part) => {
    try {
      for (const row of await lease(part)) leased.set(row.id, row);
      return undefined;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return error;
    }
  });
  for (const [candidate, error] of refused) claim.passOver?.(candidate, error);
  return candidates.flatMap(({ id }) => leased.get(id) ?? []);
}
