import { setImmediate } from 'node:timers/promises';
import type { Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import type { Amendment, Freed, Range, Taking } from '../extension.js';
import { Format, FORMAT } from '../formats.js';
import type { HistoryStorage } from '../history.js';
import { markLeftBy, markLeftByRemove, markVersionOf } from '../marks.js';
import { Standing, type MessageRecord } from '../record.js';
import { planPut } from '../rules.js';
import {
  KEEPS_RESULT,
  KNOWN_FORMAT,
  positionCondition,
  filterCondition,
  pastCursor,
  unchanged,
  unlessAside,
} from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import { lineHeadStatement } from '../sql/reads.js';
import {
  COLUMNS,
  markChanges,
  PROGRESS_NAMES,
  refreshedTrace,
  reportTies,
  toExisting,
  toProgressRow,
  toRecord,
  toStoredRow,
  type ExistingRow,
  type OutlineRow,
  type Row,
} from '../sql/row.js';
import { join, quote, raw, sql, type Sql } from '../sql/sql.js';
import { SqlStorage } from '../sql/sql.storage.js';
import { Tables } from '../sql/tables.js';
import type {
  Claim,
  Filter,
  Lease,
  ListQuery,
  PitstopStorage,
  Position,
  Put,
  PutResult,
  RecordVersion,
  Settlement,
} from '../storage.js';
import { amendAll } from './amend.js';
import { selectTexts, findDue, leaseRows, type RowWithRowid } from './claim.js';
import { DIALECT, retryWhileBusy, type Database } from './database.js';
import { SqliteHistory } from './history.js';
import { hasJournalTable, loadParts } from './journal-table.js';
import { openDatabase } from './setup.js';
import { hasTag, indexTags, TAGGED_MESSAGES } from './tags.js';

export interface SqliteStorageOptions {
  /** The database file. It is created if it is missing, and so is its folder. */
  path: string;
  /** Default: `'pitstop'`. */
  table?: string;
}

/** How many index entries one statement of a full scan reads. */
const SLICE_SIZE = 25_000;

const { names: STORED_NAMES, ...COLUMN_LISTS } = COLUMNS.extended;
const STORED_VALUES = raw(STORED_NAMES.map(() => '?').join(', '));
const SET_PROGRESS = raw(PROGRESS_NAMES.map((name) => `${name} = ?`).join(', '));
const SET_STORED = raw(STORED_NAMES.map((name) => `${name} = excluded.${name}`).join(', '));
const TOKEN_MATCHES = sql`id = ? AND token = ? AND ${KNOWN_FORMAT}`;

/**
 * The backend that keeps records in one SQLite file, which the processes of one machine can share.
 * A batch is one transaction.
 */
export class SqliteStorage extends SqlStorage implements PitstopStorage {
  readonly history: HistoryStorage;
  protected readonly dialect = DIALECT;
  protected readonly tables: Tables;
  private readonly opener = new Opener((deadline) =>
    openDatabase(this.options.path, this.tables, deadline),
  );

  constructor(private readonly options: SqliteStorageOptions) {
    super();
    this.tables = new Tables(options.table);
    this.history = new SqliteHistory(this.tables, (deadline, work) =>
      this.withDatabase(deadline, work),
    );
  }

  async open(deadline?: Deadline): Promise<void> {
    await this.opener.open(deadline);
  }

  async close(): Promise<void> {
    await this.opener.close();
  }

  /** There is nothing to do, because `open` has already added the extension. */
  async extend(): Promise<void> {}

  async indexTags(deadline?: Deadline): Promise<void> {
    await this.withDatabase(deadline, (database) =>
      indexTags(database, this.tables, TAGGED_MESSAGES),
    );
  }

  override async list(query: ListQuery, now: number, deadline?: Deadline) {
    if (query.tag !== undefined) await this.indexTags(deadline);
    return super.list(query, now, deadline);
  }

  override async revive(filter: Omit<Filter, 'state'>, now: number, deadline?: Deadline) {
    if (filter.tag !== undefined) await this.indexTags(deadline);
    return super.revive(filter, now, deadline);
  }

  override async removeMany(filter: Filter, now: number, deadline?: Deadline, freed?: Freed) {
    if (filter.tag !== undefined) await this.indexTags(deadline);
    return super.removeMany(filter, now, deadline, freed);
  }

  async now(deadline?: Deadline): Promise<number> {
    const statement = sql`SELECT round(unixepoch('subsec') * 1000) AS now`;
    const [{ now }] = (await this.read(statement, deadline)) as [{ now: number }];
    return now;
  }

  async put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutResult[]> {
    refuseSession(session);
    return this.transaction(deadline, (database, messages) => {
      const find = database.prepare<ExistingRow>(
        sql`SELECT ${COLUMN_LISTS.existing} FROM ${messages} WHERE id = ?`,
      );
      const write = database.prepare(
        sql`${insertInto(messages)} ON CONFLICT (id) DO UPDATE SET ${SET_STORED}`,
      );
      const refresh = database.prepare(
        sql`UPDATE ${messages} SET payload = :payload, retry = :retry,
          trace = ${refreshedTrace(sql`trace`, sql`:trace`)} WHERE id = :id`,
      );

      return puts.map((put) => {
        const row = toStoredRow(put.record);
        const found = put.fresh ? undefined : find.get(row.id);
        const existing = found && toExisting(found);
        const result = planPut(put, existing, now);
        if (result.action === 'refresh') {
          refresh.run(row);
        }
        if (result.action === 'insert' || result.action === 'replace') {
          row.visible_at = Math.max(row.visible_at, existing?.leaseEnd ?? -Infinity);
          write.run(STORED_NAMES.map((name) => row[name]));
        }
        return result;
      });
    });
  }

  async remove(
    ids: readonly string[],
    session?: unknown,
    deadline?: Deadline,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]> {
    refuseSession(session);
    const rows = await this.transaction(deadline, (database, messages) => {
      const remove = database.prepare<ExistingRow>(
        sql`DELETE FROM ${messages} WHERE id = ? RETURNING id, ${COLUMN_LISTS.existing}`,
      );
      const findKeeping = database.prepare<Row>(
        sql`SELECT ${COLUMN_LISTS.all} FROM ${messages} WHERE id = ? AND ${KEEPS_RESULT}`,
      );
      return ids.map((id) => {
        const keeping = now !== undefined && findKeeping.get(id);
        if (!keeping) return remove.get(id);
        const record = toRecord(keeping);
        const mark = markLeftByRemove(record, now);
        if (mark === record) return undefined;
        const removed = remove.get(id);
        if (mark) insertRecord(database, messages, mark);
        return removed;
      });
    });
    for (const row of rows) if (row) reportTies(row, freed);
    return rows.map((row) => row !== undefined);
  }

  async claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    return this.transaction(deadline, (database, messages) => {
      const paused = new Set(
        database.all<{ value: string }>(this.tables.paused).map(({ value }) => value),
      );
      const rows = claim.quotas
        .filter(({ topic }) => !paused.has(topic))
        .flatMap((quota) => findDue(database, this.tables, claim, quota));
      return leaseRows(database, messages, rows, claim);
    });
  }

  async take(
    records: readonly RecordVersion[],
    claim: Taking,
    deadline?: Deadline,
  ): Promise<MessageRecord[]> {
    return this.transaction(deadline, (database, messages) => {
      const rows = database.all<RowWithRowid>(sql`
        SELECT rowid, ${COLUMN_LISTS.all} FROM ${messages}
        WHERE ${unchanged(records, selectTexts)} AND visible_at <= ${claim.now}
          ${unlessAside(claim.behind)}`);
      for (const row of rows) {
        loadParts(database, this.tables, row);
        row.format = Format.lined;
        if (!claim.behind) row.key_standing = Standing.started;
      }
      return leaseRows(database, messages, rows, claim);
    });
  }

  async amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<boolean[]> {
    refuseSession(session);
    return this.transaction(deadline, (database) => amendAll(database, this.tables, amendments));
  }

  async renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]> {
    return this.transaction(deadline, (database, messages) => {
      const renew = database.prepare(sql`
        UPDATE ${messages} SET lease_end = max(lease_end, ?), visible_at = max(visible_at, ?)
        WHERE ${TOKEN_MATCHES}`);
      return leases.map(({ id, token }) => renew.run(leaseEnd, leaseEnd, id, token).changes > 0);
    });
  }

  async held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]> {
    return this.withDatabase(deadline, (database) => {
      const find = database.prepare(
        sql`SELECT 1 FROM ${this.tables.messages} WHERE ${TOKEN_MATCHES}`,
      );
      return leases.map(({ id, token }) => find.get(id, token) !== undefined);
    });
  }

  async settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]> {
    return this.transaction(deadline, (database, messages) => {
      const endLease = (changes: Sql) =>
        sql`UPDATE ${messages} SET ${changes}, token = NULL, lease_end = NULL WHERE ${TOKEN_MATCHES}`;
      const remove = database.prepare(
        sql`DELETE FROM ${messages} WHERE ${TOKEN_MATCHES} AND version = ?`,
      );
      const advance = database.prepare(sql`${endLease(SET_PROGRESS)} AND version = ?`);
      const release = database.prepare(endLease(sql`visible_at = due_at`));
      const insert = database.prepare(sql`${insertInto(messages)} ON CONFLICT DO NOTHING`);

      return settlements.map(
        ({
          id,
          token,
          version,
          progress,
          deadOccurrence,
          sameVersion,
          leavesMark,
          markPayload,
        }) => {
          const row = progress && toProgressRow(progress);
          const applied = row
            ? advance.run(...PROGRESS_NAMES.map((name) => row[name]), id, token, version)
            : remove.run(id, token, version);
          if (applied.changes === 0) return !sameVersion && release.run(id, token).changes > 0;

          if (leavesMark) {
            const changes = Object.entries({
              ...markChanges(markPayload),
              version: markVersionOf({ version, markPayload }),
            }).map(([name, value]) => sql`${raw(name)} = ${value}`);
            database.run(sql`UPDATE ${messages} SET ${join(changes)} WHERE id = ${id}`);
          }
          const dead = deadOccurrence && toStoredRow(deadOccurrence);
          if (dead) insert.run(STORED_NAMES.map((name) => dead[name]));
          return true;
        },
      );
    });
  }

  protected async read<T>(statement: Sql, deadline?: Deadline): Promise<T[]> {
    return this.withDatabase(deadline, (database) => database.all<T>(statement));
  }

  protected async write(statement: Sql, deadline?: Deadline): Promise<number> {
    return this.transaction(deadline, (database) => database.run(statement));
  }

  protected async removeRows(
    condition: Sql,
    now: number | undefined,
    deadline?: Deadline,
  ): Promise<ExistingRow[]> {
    return this.transaction(deadline, (database, messages) => {
      const rows = database.all<Omit<Row, 'payload'>>(
        sql`DELETE FROM ${messages} WHERE ${condition} RETURNING ${COLUMN_LISTS.brief}`,
      );
      if (now === undefined) return rows;
      for (const row of rows.filter(({ terms }) => terms)) {
        const mark = markLeftBy(toRecord({ ...row, payload: null }), now);
        if (mark) insertRecord(database, messages, mark);
      }
      return rows;
    });
  }

  protected hasTag(tag: string): Sql {
    return hasTag(this.tables, TAGGED_MESSAGES, tag);
  }

  protected hasJournalTable(deadline?: Deadline): Promise<boolean> {
    return this.withDatabase(deadline, (database) => hasJournalTable(database, this.tables));
  }

  /**
   * Always names the index. SQLite has no statistics for this table, and without them it often
   * chooses a slow index.
   */
  protected tableFor(filter: Filter, format?: number): Sql {
    const { state, idPrefix, key, ids, tag, recurring, only } = filter;
    const { messages } = this.tables;
    const primary = quote(`sqlite_autoindex_${this.tables.nameOf('')}_1`);
    const byId = sql`${messages} INDEXED BY ${raw(primary)}`;
    if (ids || tag !== undefined) return byId;
    if (key !== undefined) return this.indexedBy('_keyed');
    if (only === 'retrying') return this.indexedBy('_failed');
    if (recurring) return this.indexedBy('_recurring');
    if (format !== FORMAT) return this.indexedBy(state === 'running' ? '_taken' : '_extended');
    if (state === 'dead') return this.indexedBy('_dead');
    if (state === 'running') return this.indexedBy('_leased');
    return idPrefix === undefined || only ? this.indexedBy('_next') : byId;
  }

  protected indexedBy(suffix: string): Sql {
    return sql`${this.tables.messages} INDEXED BY ${this.tables.quoted(suffix)}`;
  }

  protected inTopics(topics: Sql): Sql {
    return sql`topic IN (${topics})`;
  }

  protected writeCondition(condition: Sql): Sql {
    return condition;
  }

  protected writeConditionSkippingLocked(condition: Sql): Sql {
    return condition;
  }

  protected readLineHeads(
    { topic, keys, limit }: Extract<Range, { keys: unknown }>,
    deadline?: Deadline,
  ) {
    return this.withDatabase(deadline, (database) =>
      keys.flatMap((key) =>
        database.all<OutlineRow>(lineHeadStatement(this.tables, topic, sql`${key}`, limit)),
      ),
    );
  }

  protected selectTexts(texts: readonly string[]): Sql {
    return selectTexts(texts);
  }

  /**
   * Splits the scan, because the driver is synchronous, and one scan of a large table would block
   * the event loop.
   */
  protected async *slices(topic?: string, deadline?: Deadline): AsyncIterable<Sql> {
    let after: Position | undefined;
    do {
      const from = pastCursor({ after, topic });
      [after] = await this.read<Position>(
        sql`SELECT id, topic, visible_at AS "visibleAt" FROM ${this.tableFor({}, FORMAT)}
            WHERE ${from} AND ${filterCondition({ topic }, 0, FORMAT)}
            ORDER BY topic, visible_at, id LIMIT 1 OFFSET ${SLICE_SIZE - 1}`,
        deadline,
      );
      yield after ? sql`${from} AND ${positionCondition('<=', after, topic)}` : from;
    } while (after);
  }

  private transaction<T>(
    deadline: Deadline | undefined,
    work: (database: Database, messages: Sql) => T,
  ): Promise<T> {
    const { messages } = this.tables;
    return this.withDatabase(deadline, (database) =>
      database.transaction(() => work(database, messages)),
    );
  }

  /**
   * Runs `work` on the open database, after one tick of the event loop. The driver is synchronous,
   * so without that tick between calls, working through a backlog would starve all other I/O.
   */
  private async withDatabase<T>(
    deadline: Deadline | undefined,
    work: (database: Database) => T,
  ): Promise<T> {
    await setImmediate();
    return retryWhileBusy(() => work(this.opener.current.checked()), deadline);
  }
}

function insertInto(messages: Sql): Sql {
  return sql`INSERT INTO ${messages} (${COLUMN_LISTS.stored}) VALUES (${STORED_VALUES})`;
}

function insertRecord(database: Database, messages: Sql, record: MessageRecord): void {
  const row = toStoredRow(record);
  database.prepare(insertInto(messages)).run(STORED_NAMES.map((name) => row[name]));
}

function refuseSession(session: unknown): void {
  if (session === undefined) return;
  throw new PitstopValidationError(
    'The SQLite backend cannot join your transaction: leave "session" out. ' +
      'It works on MongoDB and PostgreSQL.',
  );
}
