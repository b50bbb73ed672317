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
import type { Database } from './database.js';
import { among } from './fragments.js';
import { claiming, IN_ORDER, sizeIn, taking, unclaiming } from './leases.js';
import { isRefusal } from './query.js';

type Candidate = Pick<Row, 'id' | 'topic' | 'version' | 'attempts'> & { size: number };

/** Claims a batch in one statement, which looks past locked rows. */
export class Claimer {
  /** The tokens of claims that failed, and yet may have been applied. */
  private unconfirmed: string[] = [];

  claim(database: Database, claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    return this.undoable(database, claim, deadline, async () => {
      const rows = await database
        .query<Row>(claiming(database.tables, claim), { deadline })
        .catch((error) => {
          if (!isRefusal(error) || !claim.passOver) throw error;
          return claimAroundRefused(database, claim, deadline);
        });
      const isMet = ({ format }: Row) => MET_FORMATS.includes(format);
      for (const row of rows.filter(isMet)) claim.met?.(toRecord(row));
      return rows.filter((row) => !isMet(row)).map((row) => toClaimed(row, claim));
    });
  }

  take(database: Database, records: readonly RecordVersion[], claim: Taking, deadline?: Deadline) {
    const take = (part: readonly RecordVersion[]) =>
      database.query<Row>(taking(database.tables, part, claim), { deadline });
    return this.undoable(database, claim, deadline, async () => {
      const rows = await take(records).catch(async (error) => {
        if (!isRefusal(error) || !claim.passOver) throw error;
        const statement = sql`
          SELECT id, topic, version FROM ${database.tables.messages} WHERE ${unchanged(records, among)}`;
        return aroundRefused(await database.query<Candidate>(statement, { deadline }), claim, take);
      });
      return rows.map(toRecord);
    });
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

  private async undoable<T>(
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
 * One row that is refused fails the whole statement, so the claim is made again in parts. Gives the
 * rows that it has leased and those that it has met, as that statement would have.
 */
async function claimAroundRefused(database: Database, claim: Claim, deadline?: Deadline) {
  const { tables } = database;
  const met = await meet(database, claim, deadline);
  const candidates: Candidate[] = [];
  for (const quota of claim.quotas) {
    const limit = sql`LIMIT ${quota.slots + quota.ahead}`;
    const earliest = (format: number) => sql`
      SELECT id, format, topic, version, attempts, visible_at, ${sizeIn(tables)} AS size FROM ${tables.messages}
      WHERE ${claimable(claim, sql`${quota.topic}`, format, among)} ORDER BY visible_at, id ${limit}`;
    const metInTopic = met.filter(({ topic }) => topic === quota.topic);
    const all = tables.inEachFormat(earliest, prioritiesAfter(metInTopic, claim).flat());
    const due = await database.query<Candidate>(
      sql`SELECT * FROM (${all}) AS due ORDER BY ${IN_ORDER} ${limit}`,
      { deadline },
    );
    candidates.push(...withinBytes(withinQuota(due, quota), claim, ({ size }) => size));
  }
  const leased = await aroundRefused(candidates, claim, (part) => {
    const ids = part.map(({ id }) => id);
    return database.query<Row>(claiming(tables, { ...claim, met: undefined }, ids), { deadline });
  });
  return [...leased, ...met];
}

/** Gives the rows that a claim meets. With no slots it writes nothing, so no row can refuse it. */
async function meet(database: Database, claim: Claim, deadline?: Deadline): Promise<Row[]> {
  if (!claim.met) return [];
  const quotas = claim.quotas.map(({ topic }) => ({ topic, slots: 0, ahead: 0 }));
  return database.query<Row>(claiming(database.tables, { ...claim, quotas }), { deadline });
}

async function aroundRefused(
  candidates: Candidate[],
  claim: Taking,
  lease: (part: Candidate[]) => Promise<Row[]>,
): Promise<Row[]> {
  const won = new Map<string, Row>();
  const refused = await sift(candidates, async (part) => {
    try {
      for (const row of await lease(part)) won.set(row.id, row);
      return undefined;
    } catch (error) {
      if (!isRefusal(error)) throw error;
      return error;
    }
  });
  for (const [candidate, error] of refused) claim.passOver?.(candidate, error);
  return candidates.flatMap(({ id }) => won.get(id) ?? []);
}
