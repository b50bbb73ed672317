import { setTimeout } from 'node:timers/promises';
import type { MessageRecord } from '../record.js';
import { matching } from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import { toClaimed, type Row } from '../sql/row.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import { SqlStorage } from '../sql/sql.storage.js';
import type { Tables } from '../sql/tables.js';
import type {
  Claim,
  Filter,
  Lease,
  PitstopStorage,
  Put,
  PutResult,
  Settlement,
  WakeUp,
} from '../storage.js';
import { Database } from './database.js';
import { arrayOf, DURABLY } from './fragments.js';
import { checking, claiming, renewing, settling, unclaiming } from './leases.js';
import { putAll } from './put.js';
import { asClient } from './query.js';
import { watch } from './watch.js';

/** The longest pause, in milliseconds, before a locked record is tried again. */
const MAX_LOCK_PAUSE = 100;

type Statement<T> = (batch: readonly T[]) => Sql;

export interface PostgresStorageOptions {
  /** For a pool of Pitstop's own. */
  uri?: string;
  /** The app's `pg` pool, which is never ended. */
  pool?: object;
  /** One name, taken as it is. The schema comes from `search_path`. Default: `'pitstop'`. */
  table?: string;
}

/** Messages in a PostgreSQL table. A batch is one statement, and so one round trip. */
export class PostgresStorage extends SqlStorage implements PitstopStorage {
  private readonly opener: Opener<Database>;
  /** The tokens of claims that failed, and yet may have been applied. */
  private unconfirmed: string[] = [];

  constructor(options: PostgresStorageOptions) {
    super();
    this.opener = new Opener(() => Database.open(options));
  }

  async open(): Promise<void> {
    await this.opener.open();
  }

  async close(): Promise<void> {
    await this.opener.close();
  }

  async now(): Promise<number> {
    const [{ now }] = (await this.read(
      sql`SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint AS now`,
    )) as [{ now: number }];
    return now;
  }

  async put(puts: readonly Put[], now: number, session?: unknown): Promise<PutResult[]> {
    return putAll(this.database, puts, now, asClient(session));
  }

  async remove(ids: readonly string[], session?: unknown): Promise<boolean[]> {
    const rows = await this.database.query<{ id: string }>(
      sql`DELETE FROM ${this.tables.messages}
          WHERE ${this.lockedInOrder(sql`id = ANY(${arrayOf(ids, 'text')})`)} AND ${DURABLY}
          RETURNING id`,
      asClient(session),
    );
    const removed = new Set(rows.map(({ id }) => id));
    return ids.map((id) => removed.delete(id));
  }

  async claim(claim: Claim): Promise<MessageRecord[]> {
    await this.undoUnconfirmed();
    try {
      const rows = await this.read<Row>(claiming(this.tables, claim));
      return rows.map((row) => toClaimed(row, claim.token, claim.leaseEnd));
    } catch (error) {
      this.unconfirmed.push(claim.token);
      throw error;
    }
  }

  override async nextDue(topics?: readonly string[]): Promise<Map<string, number>> {
    await this.undoUnconfirmed();
    return super.nextDue(topics);
  }

  async renew(leases: readonly Lease[], leaseEnd: number): Promise<boolean[]> {
    return this.fenced(leases, (batch) => renewing(this.tables, batch, leaseEnd));
  }

  async held(leases: readonly Lease[]): Promise<boolean[]> {
    return this.matches(leases, (batch) => checking(this.tables, batch));
  }

  async settle(settlements: readonly Settlement[]): Promise<boolean[]> {
    return this.fenced(settlements, (batch) => settling(this.database, batch));
  }

  async watch(wake: (wakeUp: WakeUp) => void, signal: AbortSignal): Promise<void> {
    return watch(this.database, wake, signal);
  }

  protected get tables(): Tables {
    return this.database.tables;
  }

  protected read<T>(statement: Sql): Promise<T[]> {
    return this.database.query(statement);
  }

  protected async write(statement: Sql, wakeUp?: WakeUp): Promise<number> {
    const notify = sql`, CASE WHEN count(*) > 0
      THEN pg_notify(${this.database.channel}, ${JSON.stringify(wakeUp)}) END`;
    const [outcome] = await this.read<{ count: number }>(sql`
      WITH changed AS (${statement} RETURNING 1)
      SELECT count(*), ${DURABLY} ${wakeUp ? notify : NOTHING} FROM changed`);
    return outcome?.count ?? 0;
  }

  protected source(): Sql {
    return this.tables.messages;
  }

  protected target(filter: Filter, now: number): Sql {
    return this.lockedInOrder(matching(filter, now));
  }

  private get database(): Database {
    return this.opener.current;
  }

  private async undoUnconfirmed(): Promise<void> {
    const tokens = [...this.unconfirmed];
    if (tokens.length === 0) return;
    await this.write(unclaiming(this.tables, tokens));
    this.unconfirmed = this.unconfirmed.filter((token) => !tokens.includes(token));
  }

  /** Batches take their locks in order of id, so that two cannot wait for each other. */
  private lockedInOrder(condition: Sql): Sql {
    return sql`id = ANY(ARRAY(
      SELECT id FROM ${this.tables.messages} WHERE ${condition} ORDER BY id FOR UPDATE
    ))`;
  }

  /**
   * Writes to leased records. A caller's open transaction may have one locked, so the statement
   * passes over locked rows, and those are tried again: waiting in the server would hold back the
   * rest of the batch, take up a connection, and could deadlock with that transaction.
   */
  private async fenced<T extends Lease>(
    leases: readonly T[],
    statement: Statement<T>,
  ): Promise<boolean[]> {
    const written = new Set<T>();
    for (let open = leases, pause = 1; ; pause = Math.min(pause * 2, MAX_LOCK_PAUSE)) {
      const matched = await this.matches(open, statement);
      open.forEach((lease, index) => matched[index] && written.add(lease));
      const missed = open.filter((lease) => !written.has(lease));
      const locked = await this.held(missed);
      open = missed.filter((_, index) => locked[index]);
      if (open.length === 0) return leases.map((lease) => written.has(lease));
      await setTimeout(pause);
    }
  }

  private async matches<T extends Lease>(
    leases: readonly T[],
    statement: Statement<T>,
  ): Promise<boolean[]> {
    if (leases.length === 0) return [];
    const [outcome] = await this.read<{ places: number[] | null }>(statement(leases));
    const places = new Set(outcome?.places);
    return leases.map((_, index) => places.has(index + 1));
  }
}
