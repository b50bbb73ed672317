import { setImmediate } from 'node:timers/promises';
import type { Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { FORMAT, type MessageRecord } from '../record.js';
import { planPut, withinBytes, withinQuota } from '../rules.js';
import { claimable, KNOWN_FORMAT, lying, matching, pastCursor } from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import {
  ALL_COLUMNS,
  EXISTING_COLUMNS,
  type ExistingRow,
  PROGRESS_NAMES,
  type Row,
  STORED_COLUMNS,
  STORED_NAMES,
  toClaimed,
  toExisting,
  toProgressRow,
  toStoredRow,
} from '../sql/row.js';
import { join, quote, raw, sql, type Sql } from '../sql/sql.js';
import { SqlStorage } from '../sql/sql.storage.js';
import { Tables } from '../sql/tables.js';
import type {
  Claim,
  Filter,
  Lease,
  PitstopStorage,
  Position,
  Put,
  PutResult,
  Settlement,
} from '../storage.js';
import { Database, isRefusal, whenFree } from './database.js';

export interface SqliteStorageOptions {
  /** The database file. It is created if it is missing, and so is its folder. */
  path: string;
  /** Default: `'pitstop'`. */
  table?: string;
}

/** The index entries that one statement of a scan reads. */
const SLICE = 25_000;

const STORED_VALUES = raw(STORED_NAMES.map(() => '?').join(', '));
const SET_PROGRESS = raw(PROGRESS_NAMES.map((name) => `${name} = ?`).join(', '));
const SET_STORED = raw(STORED_NAMES.map((name) => `${name} = excluded.${name}`).join(', '));
const HOLDS = sql`id = ? AND token = ? AND ${KNOWN_FORMAT}`;

/** Messages in one file, which the processes of one machine can share. A batch is one commit. */
export class SqliteStorage extends SqlStorage implements PitstopStorage {
  protected readonly tables: Tables;
  private readonly database = new Opener((deadline) =>
    Database.open(this.options.path, this.tables, deadline),
  );

  constructor(private readonly options: SqliteStorageOptions) {
    super();
    this.tables = new Tables(options.table);
  }

  async open(deadline?: Deadline): Promise<void> {
    await this.database.open(deadline);
  }

  async close(): Promise<void> {
    await this.database.close();
  }

  /** `open` has done it. */
  async extend(): Promise<void> {}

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
        sql`SELECT ${EXISTING_COLUMNS} FROM ${messages} WHERE id = ?`,
      );
      const write = database.prepare(
        sql`${insertInto(messages)} ON CONFLICT (id) DO UPDATE SET ${SET_STORED}`,
      );
      const refresh = database.prepare(
        sql`UPDATE ${messages} SET payload = ?, retry = ? WHERE id = ?`,
      );

      return puts.map((put) => {
        const row = toStoredRow(put.record);
        const found = put.fresh ? undefined : find.get(row.id);
        const existing = found && toExisting(found);
        const result = planPut(put, existing, now);
        if (result.action === 'refresh') refresh.run(row.payload, row.retry, row.id);
        if (result.action === 'insert' || result.action === 'replace') {
          row.visible_at = Math.max(row.visible_at, existing?.leaseEnd ?? -Infinity);
          write.run(STORED_NAMES.map((name) => row[name]));
        }
        return result;
      });
    });
  }

  async remove(ids: readonly string[], session?: unknown, deadline?: Deadline): Promise<boolean[]> {
    refuseSession(session);
    return this.transaction(deadline, (database, messages) => {
      const remove = database.prepare(sql`DELETE FROM ${messages} WHERE id = ?`);
      return ids.map((id) => remove.run(id).changes > 0);
    });
  }

  async claim(claim: Claim, deadline?: Deadline): Promise<MessageRecord[]> {
    const { quotas, token, leaseEnd } = claim;
    const rows = await this.transaction(deadline, (database, messages) => {
      const lease = database.prepare(sql`
        UPDATE ${messages} SET token = ?, lease_end = ?, visible_at = ?, attempts = attempts + 1
        WHERE rowid = ?`);
      const paused = new Set(
        database.all<{ value: string }>(this.tables.paused).map(({ value }) => value),
      );
      return quotas
        .filter(({ topic }) => !paused.has(topic))
        .flatMap((quota) => {
          const select = (format: number) => sql`
            SELECT rowid, ${ALL_COLUMNS} FROM ${messages}
            WHERE ${claimable(claim, sql`${quota.topic}`, format, among)}`;
          // SQLite merges the two index ranges as they are read.
          const due = database.iterate<Row & { rowid: number }>(sql`
            ${join(this.tables.formats.map(select), ' UNION ALL ')}
            ORDER BY visible_at, id LIMIT ${quota.slots + quota.ahead}`);
          return withinQuota(
            withinBytes(due, claim, (row) => row.payload?.length ?? 0),
            quota,
          );
        })
        .filter((row) => {
          try {
            return lease.run(token, leaseEnd, leaseEnd, row.rowid).changes > 0;
          } catch (error) {
            if (!isRefusal(error) || !claim.passOver) throw error;
            claim.passOver(row, error);
            return false;
          }
        });
    });
    return rows.map((row) => toClaimed(row, token, leaseEnd));
  }

  async renew(leases: readonly Lease[], leaseEnd: number, deadline?: Deadline): Promise<boolean[]> {
    return this.transaction(deadline, (database, messages) => {
      const renew = database.prepare(sql`
        UPDATE ${messages} SET lease_end = max(lease_end, ?), visible_at = max(visible_at, ?)
        WHERE ${HOLDS}`);
      return leases.map(({ id, token }) => renew.run(leaseEnd, leaseEnd, id, token).changes > 0);
    });
  }

  async held(leases: readonly Lease[], deadline?: Deadline): Promise<boolean[]> {
    return this.use(deadline, (database) => {
      const find = database.prepare(sql`SELECT 1 FROM ${this.tables.messages} WHERE ${HOLDS}`);
      return leases.map(({ id, token }) => find.get(id, token) !== undefined);
    });
  }

  async settle(settlements: readonly Settlement[], deadline?: Deadline): Promise<boolean[]> {
    return this.transaction(deadline, (database, messages) => {
      const endLease = (changes: Sql) =>
        sql`UPDATE ${messages} SET ${changes}, token = NULL, lease_end = NULL WHERE ${HOLDS}`;
      const remove = database.prepare(sql`DELETE FROM ${messages} WHERE ${HOLDS} AND version = ?`);
      const advance = database.prepare(sql`${endLease(SET_PROGRESS)} AND version = ?`);
      const release = database.prepare(endLease(sql`visible_at = due_at`));
      const insert = database.prepare(sql`${insertInto(messages)} ON CONFLICT DO NOTHING`);

      return settlements.map(({ id, token, version, progress, deadOccurrence, sameVersion }) => {
        const row = progress && toProgressRow(progress);
        const applied = row
          ? advance.run(...PROGRESS_NAMES.map((name) => row[name]), id, token, version)
          : remove.run(id, token, version);
        if (applied.changes === 0) return !sameVersion && release.run(id, token).changes > 0;

        const dead = deadOccurrence && toStoredRow(deadOccurrence);
        if (dead) insert.run(STORED_NAMES.map((name) => dead[name]));
        return true;
      });
    });
  }

  protected async read<T>(statement: Sql, deadline?: Deadline): Promise<T[]> {
    return this.use(deadline, (database) => database.all<T>(statement));
  }

  protected async write(statement: Sql, deadline?: Deadline): Promise<number> {
    return this.transaction(deadline, (database) => database.run(statement));
  }

  /** SQLite keeps no statistics here, and its guess among the indexes is often the slow one. */
  protected source({ state, idPrefix }: Filter, format: number): Sql {
    const { messages } = this.tables;
    if (format !== FORMAT) return sql`${messages} INDEXED BY ${this.tables.quoted('_extended')}`;
    if (state === 'dead') return sql`${messages} INDEXED BY ${this.tables.quoted('_dead')}`;
    if (state === 'running') return sql`${messages} INDEXED BY ${this.tables.quoted('_leased')}`;
    if (idPrefix === undefined) return sql`${messages} INDEXED BY ${this.tables.quoted('_next')}`;
    const key = quote(`sqlite_autoindex_${this.tables.nameOf('')}_1`);
    return sql`${messages} INDEXED BY ${raw(key)}`;
  }

  protected target(condition: Sql): Sql {
    return condition;
  }

  protected among(texts: readonly string[]): Sql {
    return among(texts);
  }

  /** The driver is synchronous, so one scan of a large table would block the event loop. */
  protected async *slices(topic?: string, deadline?: Deadline): AsyncIterable<Sql> {
    let after: Position | undefined;
    do {
      const from = pastCursor({ after, topic });
      [after] = await this.read<Position>(
        sql`SELECT id, topic, visible_at AS "visibleAt" FROM ${this.source({}, FORMAT)}
            WHERE ${from} AND ${matching({ topic }, 0, FORMAT)}
            ORDER BY topic, visible_at, id LIMIT 1 OFFSET ${SLICE - 1}`,
        deadline,
      );
      yield after ? sql`${from} AND ${lying('<=', after, topic)}` : from;
    } while (after);
  }

  private transaction<T>(
    deadline: Deadline | undefined,
    work: (database: Database, messages: Sql) => T,
  ): Promise<T> {
    const { messages } = this.tables;
    return this.use(deadline, (database) => database.transaction(() => work(database, messages)));
  }

  /** The driver is synchronous: with no pause between steps, a backlog would starve all I/O. */
  private async use<T>(
    deadline: Deadline | undefined,
    work: (database: Database) => T,
  ): Promise<T> {
    await setImmediate();
    return whenFree(() => work(this.database.current), deadline);
  }
}

function among(texts: readonly string[]): Sql {
  return sql`SELECT value FROM json_each(${JSON.stringify(texts)})`;
}

function insertInto(messages: Sql): Sql {
  return sql`INSERT INTO ${messages} (${STORED_COLUMNS}) VALUES (${STORED_VALUES})`;
}

function refuseSession(session: unknown): void {
  if (session === undefined) return;
  throw new PitstopValidationError(
    'The SQLite backend cannot join your transaction: leave "session" out. ' +
      'It works on MongoDB and PostgreSQL.',
  );
}
