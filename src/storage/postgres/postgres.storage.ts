import { setTimeout } from 'node:timers/promises';
import { Countdown, type Deadline } from '../../core/deadline.js';
import { isUnfinished, UnfinishedBatch } from '../../core/unfinished-batch.js';
import type { Amendment, Freed, Outline, Range, Swap, Taking } from '../extension.js';
import { FORMAT } from '../formats.js';
import type { HistoryStorage } from '../history.js';
import type { MessageRecord } from '../record.js';
import { inAnyOf, KEEPS_RESULT } from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import { lineHeadStatement, peekStatement } from '../sql/reads.js';
import { outlineOf, reportTies, type ExistingRow, type OutlineRow } from '../sql/row.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import { SqlStorage } from '../sql/sql.storage.js';
import type { Tables } from '../sql/tables.js';
import type {
  Claim,
  Filter,
  Lease,
  LookAhead,
  PitstopStorage,
  Put,
  PutResult,
  RecordVersion,
  Settlement,
  Transactions,
  WakeUp,
} from '../storage.js';
import { Amender } from './amender.js';
import { swapMany } from './cells.js';
import { Claimer } from './claimer.js';
import { Database } from './database.js';
import { selectTexts, arrayOf, DURABLY, withLockTimeout } from './fragments.js';
import { PostgresHistory } from './history.js';
import { DIALECT } from './layout.js';
import {
  ackOneStatement,
  ackManyStatement,
  checkLeasesStatement,
  renewStatement,
  settleStatement,
} from './leases.js';
import { DatabaseIdentity } from './orm/database-identity.js';
import { putAll } from './put.js';
import { asClient, isLockTimeout, query } from './query.js';
import { removeStatement, removeOrMarkStatement } from './remove.js';
import { checkRights } from './rights.js';
import { ScanFloors } from './scan-floors.js';
import { hasTag, indexTags, TAGGED_MESSAGES } from './tags.js';
import { PostgresTransactions } from './transactions.js';
import { watch } from './watch.js';

/** The longest pause, in milliseconds, before a locked record is tried again. */
const MAX_LOCK_PAUSE = 100;
/**
 * A lock that lasts more than this many milliseconds is assumed to belong to an open transaction,
 * and not to a single statement.
 */
const BRIEF_LOCK = 30;
const IDENTITY_TIMEOUT = 30_000;

type StatementBuilder<T> = (batch: readonly T[]) => Sql;

export interface PostgresStorageOptions {
  /** A connection string, from which Pitstop creates a pool of its own. */
  uri?: string;
  /** The app's `pg` pool, which is never ended. */
  pool?: object;
  /** The table's name. It is quoted as one identifier, dots included. Default: `'pitstop'`. */
  table?: string;
  /** Default: the URI's `schema` parameter, or else the schema that `search_path` leads to. */
  schema?: string;
}

/**
 * The backend that keeps records in a PostgreSQL table. A batch is normally one statement, and so
 * one round trip.
 */
export class PostgresStorage extends SqlStorage implements PitstopStorage {
  // This does not use the pool, whose connections may all be in transactions that wait for it.
  private readonly identity = new DatabaseIdentity((statement) =>
    this.database.withSeparateClient((client) =>
      new Countdown({ length: IDENTITY_TIMEOUT }).run(() => query(client, statement)),
    ),
  );
  readonly transactions: Transactions = new PostgresTransactions(
    () => this.database,
    this.identity,
  );
  readonly history: HistoryStorage = new PostgresHistory(() => this.database);
  protected readonly dialect = DIALECT;
  private readonly opener: Opener<Database>;
  private readonly claimer = new Claimer();
  private readonly floors = new ScanFloors();
  private readonly amender = new Amender();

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
    await this.database.extension.waitUntilReady(deadline);
  }

  async indexTags(deadline?: Deadline): Promise<void> {
    await indexTags(this.database, TAGGED_MESSAGES, deadline);
  }

  async repair(deadline?: Deadline): Promise<boolean> {
    const wasReplaced = await this.database.repair(deadline);
    if (wasReplaced) this.amender.forget();
    return wasReplaced;
  }

  async checkRights(keepsHistory: boolean, deadline?: Deadline): Promise<void> {
    await checkRights(this.database, keepsHistory, deadline);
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
    const scope = { session: asClient(session, this.identity), deadline };
    const results = await putAll(this.database, puts, now, scope);
    this.floors.noteWrites(() => puts.map(({ record }) => record));
    return results;
  }

  async remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]> {
    const { database, tables } = this;
    const removed = new Set<string>();
    const run = async (statement: Sql) => {
      const reading = this.read<ExistingRow & { id: string }>(statement, deadline, session);
      for (const row of await reportingLockTimeout(reading, deadline)) {
        removed.add(row.id);
        reportTies(row, freed);
      }
    };
    const among = (list: readonly string[]) => sql`id = ANY(${arrayOf(list, 'text')})`;
    // The statement that can leave a mark is slow to plan, so it gets only the ids that are left.
    const mayLeaveMarks = now !== undefined && tables.extended;
    const simple = mayLeaveMarks ? sql`${among(ids)} AND NOT ${KEEPS_RESULT}` : among(ids);
    await run(removeStatement(tables, this.writeCondition(simple, deadline)));
    const left = ids.filter((id) => !removed.has(id));
    if (mayLeaveMarks && left.length > 0) {
      const condition = sql`${withLockTimeout(deadline)} AND ${among(left)}`;
      await run(removeOrMarkStatement(database, condition, now, true)).catch((error) => {
        if (!isUnfinished(error)) throw error;
        const results = ids.map((id) => removed.has(id) || undefined);
        throw new UnfinishedBatch(error.hindrance, results, error.cause);
      });
    }
    return ids.map((id) => removed.delete(id));
  }

  async claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    const { claimer, database, floors } = this;
    const topics = claim.quotas.map(({ topic }) => topic);
    await claimer.undoUnconfirmed(database, deadline);
    const from = await floors.forClaim(database, topics, claim.now, deadline);
    return floors
      .timed(() => claimer.claim(database, claim, from, deadline))
      .catch((error) => {
        // The rows that this claim may have leased are given back, to their old due times.
        floors.forget();
        throw error;
      });
  }

  override async peek(range: Range, deadline?: Deadline): Promise<Outline[]> {
    const floors = 'formats' in range && this.floors.of(range.topic);
    if (!floors) return super.peek(range, deadline);
    const statement = peekStatement(
      this.tables,
      range,
      selectTexts,
      (format) => floors[format]?.[0],
    );
    return (await this.read<OutlineRow>(statement, deadline)).map(outlineOf);
  }

  async take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]> {
    return this.claimer.take(this.database, records, claim, deadline);
  }

  async swapMany(swaps: readonly Swap[], deadline?: Deadline): Promise<boolean[]> {
    return swapMany(this.database, swaps, deadline);
  }

  async amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    const scope = { session: asClient(session, this.identity), deadline };
    return reportingLockTimeout(this.amender.amend(this.database, amendments, scope), deadline);
  }

  override async nextDue(
    topics?: readonly string[],
    deadline?: Deadline,
    lookAhead?: LookAhead,
  ): Promise<Map<string, number>> {
    await this.claimer.undoUnconfirmed(this.database, deadline);
    await this.database.extension.check(deadline);
    if (!topics || !lookAhead) return super.nextDue(topics, deadline);
    const found = await this.floors.nextDue(this.database, topics, lookAhead, deadline);
    return found ?? this.floors.timed(() => super.nextDue(topics, deadline));
  }

  override async removeMany(
    filter: Filter,
    now: number,
    deadline?: Deadline,
    freed?: Freed,
  ): Promise<number> {
    // Another process may have just added the extension, and stored one of these ids in a format
    // that this process would otherwise not look for.
    if (filter.ids) await this.database.extension.check(deadline, 0);
    return super.removeMany(filter, now, deadline, freed);
  }

  async renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]> {
    return this.writeLeasedRows(
      leases,
      (batch) => renewStatement(this.tables, batch, leaseEnd),
      deadline,
    );
  }

  async held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]> {
    return this.queryMatches(leases, (batch) => checkLeasesStatement(this.tables, batch), deadline);
  }

  async settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]> {
    const deleted = settlements.every(isAck)
      ? await this.tryQuickAck(settlements, deadline)
      : undefined;
    const held = await this.writeLeasedRows(
      settlements,
      (batch) => settleStatement(this.database, batch),
      deadline,
      deleted,
    );
    this.floors.noteWrites(() => settlements.flatMap(({ progress }) => progress ?? []));
    return held;
  }

  async watch(
    wake: (wakeUp: WakeUp) => void,
    signal: AbortSignal,
    timeout?: number,
  ): Promise<void> {
    return this.floors.follow((hear) => watch(this.database, hear, signal, timeout), wake);
  }

  protected get tables(): Tables {
    return this.database.tables;
  }

  protected read<T>(statement: Sql, deadline?: Deadline, session?: unknown): Promise<T[]> {
    return this.database.query(statement, { session: asClient(session, this.identity), deadline });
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

  protected removeRows(
    condition: Sql,
    now: number | undefined,
    deadline?: Deadline,
  ): Promise<ExistingRow[]> {
    const { database, tables } = this;
    if (now === undefined) {
      return this.read(removeStatement(tables, this.writeCondition(condition)), deadline);
    }
    if (tables.extended) {
      return this.read(removeOrMarkStatement(database, condition, now), deadline);
    }
    // A mark cannot be written without the extension, so only plain rows are removed: they never
    // leave one.
    const plainRows = this.writeCondition(sql`${condition} AND ${inAnyOf([FORMAT])}`);
    return this.read(removeStatement(tables, plainRows), deadline);
  }

  protected hasJournalTable(deadline?: Deadline, session?: unknown): Promise<boolean> {
    return this.database.journal.exists({ session: asClient(session, this.identity), deadline });
  }

  protected hasTag(tag: string): Sql {
    return hasTag(TAGGED_MESSAGES, tag);
  }

  protected tableFor(): Sql {
    return this.tables.messages;
  }

  protected indexedBy(): Sql {
    return this.tables.messages;
  }

  protected inTopics(topics: Sql): Sql {
    return sql`topic = ANY(ARRAY(${topics}))`;
  }

  /** Locks the rows in order of id, so that two batches cannot deadlock. */
  protected writeCondition(condition: Sql, deadline?: Deadline): Sql {
    return sql`id = ANY(ARRAY(
      SELECT id FROM ${this.tables.messages}
      WHERE ${withLockTimeout(deadline)} AND ${condition} ORDER BY id FOR UPDATE
    ))`;
  }

  protected writeConditionSkippingLocked(condition: Sql): Sql {
    return sql`id = ANY(ARRAY(
      SELECT id FROM ${this.tables.messages} WHERE ${condition} FOR UPDATE SKIP LOCKED
    ))`;
  }

  protected readLineHeads(
    { topic, keys, limit }: Extract<Range, { keys: unknown }>,
    deadline?: Deadline,
  ) {
    const first = lineHeadStatement(this.tables, topic, sql`wanted.value`, limit);
    return this.read<OutlineRow>(
      sql`SELECT line.* FROM (${selectTexts(keys)}) AS wanted, LATERAL (${first}) AS line`,
      deadline,
    );
  }

  protected selectTexts(texts: readonly string[]): Sql {
    return selectTexts(texts);
  }

  /** One slice is enough, because a long scan on the server does not block the event loop. */
  protected slices(): Sql[] {
    return [sql`TRUE`];
  }

  private get database(): Database {
    return this.opener.current;
  }

  /**
   * The fast path for a batch of acks: deletes the rows that are unchanged since their claim, and
   * returns their leases. The caller settles the rest with the general statement.
   */
  private async tryQuickAck<T extends Lease>(
    leases: readonly T[],
    deadline?: Deadline,
  ): Promise<Set<T>> {
    const { tables } = this;
    const statement =
      leases.length === 1
        ? ackOneStatement(tables, leases[0]!)
        : ackManyStatement(tables, leases, BRIEF_LOCK);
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
   * Writes to leased rows, and returns for each lease whether it was written. Leases that are
   * already in `written` are not sent.
   *
   * An open transaction of the app may have locked a row. The statement skips locked rows, and this
   * method retries them after a pause. Waiting in the server would delay the rest of the batch,
   * occupy a connection, and could deadlock with that transaction.
   */
  private async writeLeasedRows<T extends Lease>(
    leases: readonly T[],
    statement: StatementBuilder<T>,
    deadline?: Deadline,
    written = new Set<T>(),
  ): Promise<boolean[]> {
    let pending = leases.filter((lease) => !written.has(lease));
    for (let pause = 1; ; pause = Math.min(pause * 2, MAX_LOCK_PAUSE)) {
      const matched = await this.queryMatches(pending, statement, deadline);
      pending.forEach((lease, index) => {
        if (matched[index]) written.add(lease);
      });
      const missed = pending.filter((lease) => !written.has(lease));
      // If the statement missed a row whose token still matches, it skipped that row as locked.
      const locked = await this.held(missed, deadline);
      pending = missed.filter((_, index) => locked[index]);
      if (pending.length === 0) return leases.map((lease) => written.has(lease));
      if (deadline?.lockWait !== undefined && pause > BRIEF_LOCK / 2) {
        const unwritten = new Set(pending);
        const results = leases.map((lease) =>
          unwritten.has(lease) ? undefined : written.has(lease),
        );
        throw new UnfinishedBatch('locked', results);
      }
      await setTimeout(pause);
    }
  }

  /** Runs a statement that selects `places`, and returns for each lease whether it matched. */
  private async queryMatches<T extends Lease>(
    leases: readonly T[],
    statement: StatementBuilder<T>,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    if (leases.length === 0) return [];
    const [outcome] = await this.read<{ places: number[] | null }>(statement(leases), deadline);
    const places = new Set(outcome?.places);
    return leases.map((_, index) => places.has(index + 1));
  }
}

/**
 * Awaits a write whose statements were built with `withLockTimeout`, and turns its lock timeout
 * into an `UnfinishedBatch`.
 */
function reportingLockTimeout<T>(write: Promise<T>, deadline?: Deadline): Promise<T> {
  return write.catch((error) => {
    const exceededLockWait = deadline?.lockWait !== undefined && isLockTimeout(error);
    throw exceededLockWait ? new UnfinishedBatch('locked') : error;
  });
}

function isAck({ progress, deadOccurrence }: Settlement): boolean {
  return !progress && !deadOccurrence;
}
