import { setTimeout } from 'node:timers/promises';
import type { Deadline } from '../../core/deadline.js';
import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import type { Amendment, Freed, Range, Taking } from '../extension.js';
import { FORMAT } from '../formats.js';
import type { HistoryStorage } from '../history.js';
import type { MessageRecord } from '../record.js';
import { inAnyOf } from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import { firstInLine } from '../sql/reads.js';
import { tellFreed, type ExistingRow, type OutlineRow } from '../sql/row.js';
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
  RecordVersion,
  Settlement,
  Transactions,
  WakeUp,
} from '../storage.js';
import { amending } from './amend.js';
import { Claimer } from './claimer.js';
import { Database } from './database.js';
import { among, arrayOf, DURABLY, withLockTimeout } from './fragments.js';
import { PostgresHistory } from './history.js';
import { DIALECT } from './layout.js';
import { acking, ackingAll, checking, renewing, settling } from './leases.js';
import { putAll } from './put.js';
import { asClient, isLockTimeout } from './query.js';
import { deleting, deletingOrMarking } from './remove.js';
import { PostgresTransactions } from './transactions.js';
import { watch } from './watch.js';

/** The longest pause, in milliseconds, before a locked record is tried again. */
const MAX_LOCK_PAUSE = 100;
/** A lock that outlasts this is no statement's, but an open transaction's. */
const BRIEF_LOCK = 30;

type Statement<T> = (batch: readonly T[]) => Sql;

export interface PostgresStorageOptions {
  /** For a pool of Pitstop's own. */
  uri?: string;
  /** The app's `pg` pool, which is never ended. */
  pool?: object;
  /** One name, taken as it is. Default: `'pitstop'`. */
  table?: string;
  /** Default: the URI's `schema` parameter, or else by `search_path`. */
  schema?: string;
}

/** Messages in a PostgreSQL table. A batch is one statement, and so one round trip. */
export class PostgresStorage extends SqlStorage implements PitstopStorage {
  readonly transactions: Transactions = new PostgresTransactions(() => this.database);
  readonly history: HistoryStorage = new PostgresHistory(() => this.database);
  protected readonly dialect = DIALECT;
  private readonly opener: Opener<Database>;
  private readonly claimer = new Claimer();

  constructor(options: PostgresStorageOptions) {
    super();
    this.opener = new Opener((deadline) => Database.open(options, deadline));
  }

  async open(deadline?: Deadline): Promise<void> {
    await this.opener.open(deadline);
  }

  async close(): Promise<void> {
    await this.opener.close();
  }

  async extend(deadline?: Deadline): Promise<void> {
    await this.database.extension.wait(deadline);
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    return this.database.repair(deadline);
  }

  async now(deadline?: Deadline): Promise<number> {
    const [{ now }] = (await this.read(
      sql`SELECT floor(extract(epoch FROM clock_timestamp()) * 1000)::bigint AS now`,
      deadline,
    )) as [{ now: number }];
    return now;
  }

  async put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutResult[]> {
    return putAll(this.database, puts, now, { session: asClient(session), deadline });
  }

  async remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<boolean[]> {
    const target = this.target(sql`id = ANY(${arrayOf(ids, 'text')})`, deadline);
    const rows = await this.inHaste<ExistingRow & { id: string }>(
      deleting(this.tables, target),
      session,
      deadline,
    );
    for (const row of rows) tellFreed(row, freed);
    const removed = new Set(rows.map(({ id }) => id));
    return ids.map((id) => removed.delete(id));
  }

  async claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    return this.claimer.claim(this.database, claim, deadline);
  }

  async take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]> {
    return this.claimer.take(this.database, records, claim, deadline);
  }

  async amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    const statement = amending(this.database, amendments, deadline);
    const [outcome] = await this.inHaste<{ ids: string[] | null }>(statement, session, deadline);
    const changed = new Set(outcome?.ids);
    return amendments.map(({ id }) => changed.has(id));
  }

  override async nextDue(
    topics?: readonly string[],
    deadline?: Deadline,
  ): Promise<Map<string, number>> {
    await this.claimer.undoUnconfirmed(this.database, deadline);
    await this.database.extension.look(deadline);
    return super.nextDue(topics, deadline);
  }

  override async removeMany(
    filter: Filter,
    now: number,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<number> {
    // An id may be that of a record in an extension which another process has just added.
    if (filter.ids) await this.database.extension.look(deadline, 0);
    return super.removeMany(filter, now, deadline, freed);
  }

  async renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]> {
    return this.fenced(leases, (batch) => renewing(this.tables, batch, leaseEnd), deadline);
  }

  async held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]> {
    return this.matches(leases, (batch) => checking(this.tables, batch), deadline);
  }

  async settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]> {
    const deleted = settlements.every(isAck) ? await this.ack(settlements, deadline) : undefined;
    return this.fenced(settlements, (batch) => settling(this.database, batch), deadline, deleted);
  }

  async watch(
    wake: (wakeUp: WakeUp) => void,
    signal: AbortSignal,
    timeout?: number,
  ): Promise<void> {
    return watch(this.database, wake, signal, timeout);
  }

  protected get tables(): Tables {
    return this.database.tables;
  }

  protected read<T>(statement: Sql, deadline?: Deadline, session?: unknown): Promise<T[]> {
    return this.database.query(statement, { session: asClient(session), deadline });
  }

  protected async write(statement: Sql, deadline?: Deadline, wakeUp?: WakeUp): Promise<number> {
    const notify = sql`, CASE WHEN count(*) > 0
      THEN pg_notify(${this.database.channel}, ${JSON.stringify(wakeUp)}) END`;
    const [outcome] = await this.read<{ count: number }>(
      sql`
      WITH changed AS (${statement} RETURNING 1)
      SELECT count(*), ${DURABLY} ${wakeUp ? notify : NOTHING} FROM changed`,
      deadline,
    );
    return outcome?.count ?? 0;
  }

  protected removeRows(condition: Sql, now: number, deadline?: Deadline): Promise<ExistingRow[]> {
    const { database, tables } = this;
    if (tables.extended) return this.read(deletingOrMarking(database, condition, now), deadline);
    // Without the extension no mark can be written, and only a plain row is sure to need none.
    const plainRows = this.target(sql`${condition} AND ${inAnyOf([FORMAT])}`);
    return this.read(deleting(tables, plainRows), deadline);
  }

  protected source(): Sql {
    return this.tables.messages;
  }

  protected indexedBy(): Sql {
    return this.tables.messages;
  }

  protected inTopics(topics: Sql): Sql {
    return sql`topic = ANY(ARRAY(${topics}))`;
  }

  /** Batches take their locks in order of id, so that two cannot wait for each other. */
  protected target(condition: Sql, deadline?: Deadline): Sql {
    return sql`id = ANY(ARRAY(
      SELECT id FROM ${this.tables.messages}
      WHERE ${withLockTimeout(deadline)} AND ${condition} ORDER BY id FOR UPDATE
    ))`;
  }

  protected unlocked(condition: Sql): Sql {
    return sql`id = ANY(ARRAY(
      SELECT id FROM ${this.tables.messages} WHERE ${condition} FOR UPDATE SKIP LOCKED
    ))`;
  }

  protected lines({ topic, keys, limit }: Extract<Range, { keys: unknown }>, deadline?: Deadline) {
    const first = firstInLine(this.tables, topic, sql`wanted.value`, limit);
    return this.read<OutlineRow>(
      sql`SELECT line.* FROM (${among(keys)}) AS wanted, LATERAL (${first}) AS line`,
      deadline,
    );
  }

  protected among(texts: readonly string[]): Sql {
    return among(texts);
  }

  protected slices(): Sql[] {
    return [sql`TRUE`];
  }

  private get database(): Database {
    return this.opener.current;
  }

  /** For a statement that waits for a locked row only as long as its deadline's `lockWait`. */
  private inHaste<T>(statement: Sql, session: unknown, deadline?: Deadline): Promise<T[]> {
    return this.read<T>(statement, deadline, session).catch((error) => {
      throw deadline?.lockWait !== undefined && isLockTimeout(error)
        ? new UnfinishedBatch('locked')
        : error;
    });
  }

  /** The quick way, for what is unchanged since its claim. Gives those that it deleted. */
  private async ack<T extends Lease>(leases: readonly T[], deadline?: Deadline): Promise<Set<T>> {
    const { tables } = this;
    const statement =
      leases.length === 1 ? acking(tables, leases[0]!) : ackingAll(tables, leases, BRIEF_LOCK);
    const rows = await this.read<{ deleted: [string, string][] | null }>(statement, deadline).catch(
      (error) => {
        if (!isLockTimeout(error)) throw error;
        return [];
      },
    );
    const tokens = new Map(rows[0]?.deleted);
    return new Set(leases.filter(({ id, token }) => tokens.get(id) === token));
  }

  /**
   * Writes to leased records. A caller's open transaction may have one locked, so the statement
   * passes over locked rows, and those are tried again: waiting in the server would hold back the
   * rest of the batch, take up a connection, and could deadlock with that transaction.
   */
  private async fenced<T extends Lease>(
    leases: readonly T[],
    statement: Statement<T>,
    deadline?: Deadline,
    written = new Set<T>(),
  ): Promise<boolean[]> {
    let open = leases.filter((lease) => !written.has(lease));
    for (let pause = 1; ; pause = Math.min(pause * 2, MAX_LOCK_PAUSE)) {
      const matched = await this.matches(open, statement, deadline);
      open.forEach((lease, index) => matched[index] && written.add(lease));
      const missed = open.filter((lease) => !written.has(lease));
      const locked = await this.held(missed, deadline);
      open = missed.filter((_, index) => locked[index]);
      if (open.length === 0) return leases.map((lease) => written.has(lease));
      if (deadline?.lockWait !== undefined && pause > BRIEF_LOCK / 2) {
        const unwritten = new Set(open);
        const results = leases.map((lease) =>
          unwritten.has(lease) ? undefined : written.has(lease),
        );
        throw new UnfinishedBatch('locked', results);
      }
      await setTimeout(pause);
    }
  }

  private async matches<T extends Lease>(
    leases: readonly T[],
    statement: Statement<T>,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    if (leases.length === 0) return [];
    const [outcome] = await this.read<{ places: number[] | null }>(statement(leases), deadline);
    const places = new Set(outcome?.places);
    return leases.map((_, index) => places.has(index + 1));
  }
}

function isAck({ progress, deadOccurrence }: Settlement): boolean {
  return !progress && !deadOccurrence;
}
