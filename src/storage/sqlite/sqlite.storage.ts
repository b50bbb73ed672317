import { setImmediate } from 'node:timers/promises';
import { PitstopValidationError } from '../../core/errors.js';
import type { MessageRecord } from '../record.js';
import { planPut, withinQuota } from '../rules.js';
import { matching, READABLE, READABLE_BY_KEY } from '../sql/conditions.js';
import { Opener } from '../sql/opener.js';
import {
  ALL_COLUMNS,
  EXISTING_COLUMNS,
  PROGRESS_NAMES,
  STORED_COLUMNS,
  STORED_NAMES,
  toClaimed,
  toExisting,
  toProgressRow,
  toStoredRow,
  type ExistingRow,
  type Row,
} from '../sql/row.js';
import { quote, raw, sql, type Sql } from '../sql/sql.js';
import { SqlStorage } from '../sql/sql.storage.js';
import { Tables } from '../sql/tables.js';
import type {
  Claim,
  Filter,
  Lease,
  PitstopStorage,
  Put,
  PutResult,
  Settlement,
} from '../storage.js';
import { Database } from './database.js';

export interface SqliteStorageOptions {
  /** The database file. It is created if it is missing, and so is its folder. */
  path: string;
  /** Default: `'pitstop'`. */
  table?: string;
}

const STORED_VALUES = raw(STORED_NAMES.map(() => '?').join(', '));
const SET_PROGRESS = raw(PROGRESS_NAMES.map((name) => `${name} = ?`).join(', '));
const SET_STORED = raw(STORED_NAMES.map((name) => `${name} = excluded.${name}`).join(', '));
const HOLDS = sql`id = ? AND token = ? AND ${READABLE_BY_KEY}`;

/** Messages in one file, which the processes of one machine can share. A batch is one commit. */
export class SqliteStorage extends SqlStorage implements PitstopStorage {
  protected readonly tables: Tables;
  private readonly database = new Opener(() => Database.open(this.options.path, this.tables));

  constructor(private readonly options: SqliteStorageOptions) {
    super();
    this.tables = new Tables(options.table);
  }

  async open(): Promise<void> {
    await this.database.open();
  }

  async close(): Promise<void> {
    await this.database.close();
  }

  async now(): Promise<number> {
    const [{ now }] = (await this.read(sql`SELECT round(unixepoch('subsec') * 1000) AS now`)) as [
      { now: number },
    ];
    return now;
  }

  async put(puts: readonly Put[], now: number, session?: unknown): Promise<PutResult[]> {
    refuseSession(session);
    return this.transaction((database, messages) => {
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

  async remove(ids: readonly string[], session?: unknown): Promise<boolean[]> {
    refuseSession(session);
    return this.transaction((database, messages) => {
      const remove = database.prepare(sql`DELETE FROM ${messages} WHERE id = ?`);
      return ids.map((id) => remove.run(id).changes > 0);
    });
  }

  async claim({ quotas, token, now, leaseEnd }: Claim): Promise<MessageRecord[]> {
    const rows = await this.transaction((database, messages) => {
      const due = database.prepare<Row & { rowid: number }>(sql`
        SELECT rowid, ${ALL_COLUMNS} FROM ${messages}
        WHERE ${READABLE} AND topic = ? AND visible_at <= ? ORDER BY visible_at, id LIMIT ?`);
      const lease = database.prepare(sql`
        UPDATE ${messages} SET token = ?, lease_end = ?, visible_at = ?, attempts = attempts + 1
        WHERE rowid = ?`);

      const paused = new Set(
        database.all<{ value: string }>(this.tables.paused).map(({ value }) => value),
      );
      const taken = quotas
        .filter(({ topic }) => !paused.has(topic))
        .flatMap((quota) =>
          withinQuota(due.all(quota.topic, now, quota.slots + quota.ahead), quota),
        );
      for (const { rowid } of taken) lease.run(token, leaseEnd, leaseEnd, rowid);
      return taken;
    });
    return rows.map((row) => toClaimed(row, token, leaseEnd));
  }

  async renew(leases: readonly Lease[], leaseEnd: number): Promise<boolean[]> {
    return this.transaction((database, messages) => {
      const renew = database.prepare(sql`
        UPDATE ${messages} SET lease_end = max(lease_end, ?), visible_at = max(visible_at, ?)
        WHERE ${HOLDS}`);
      return leases.map(({ id, token }) => renew.run(leaseEnd, leaseEnd, id, token).changes > 0);
    });
  }

  async held(leases: readonly Lease[]): Promise<boolean[]> {
    const database = await this.turn();
    const find = database.prepare(sql`SELECT 1 FROM ${this.tables.messages} WHERE ${HOLDS}`);
    return leases.map(({ id, token }) => find.get(id, token) !== undefined);
  }

  async settle(settlements: readonly Settlement[]): Promise<boolean[]> {
    return this.transaction((database, messages) => {
      const endLease = (changes: Sql) =>
        sql`UPDATE ${messages} SET ${changes}, token = NULL, lease_end = NULL WHERE ${HOLDS}`;
      const remove = database.prepare(sql`DELETE FROM ${messages} WHERE ${HOLDS} AND version = ?`);
      const advance = database.prepare(sql`${endLease(SET_PROGRESS)} AND version = ?`);
      const release = database.prepare(endLease(sql`visible_at = due_at`));
      const insert = database.prepare(sql`${insertInto(messages)} ON CONFLICT DO NOTHING`);

      return settlements.map(({ id, token, version, progress, deadOccurrence }) => {
        const row = progress && toProgressRow(progress);
        const applied = row
          ? advance.run(...PROGRESS_NAMES.map((name) => row[name]), id, token, version)
          : remove.run(id, token, version);
        if (applied.changes === 0) return release.run(id, token).changes > 0;

        const dead = deadOccurrence && toStoredRow(deadOccurrence);
        if (dead) insert.run(STORED_NAMES.map((name) => dead[name]));
        return true;
      });
    });
  }

  protected async read<T>(statement: Sql): Promise<T[]> {
    return (await this.turn()).all<T>(statement);
  }

  protected async write(statement: Sql): Promise<number> {
    return this.transaction((database) => database.run(statement));
  }

  /** SQLite keeps no statistics here, and its guess among the indexes is often the slow one. */
  protected source({ state, idPrefix }: Filter): Sql {
    const { messages } = this.tables;
    if (state === 'dead') return sql`${messages} INDEXED BY ${this.tables.quoted('_dead')}`;
    if (state === 'running') return sql`${messages} INDEXED BY ${this.tables.quoted('_leased')}`;
    if (idPrefix === undefined) return sql`${messages} INDEXED BY ${this.tables.quoted('_next')}`;
    const key = quote(`sqlite_autoindex_${this.tables.nameOf('')}_1`);
    return sql`${messages} INDEXED BY ${raw(key)}`;
  }

  protected target(filter: Filter, now: number): Sql {
    return sql`rowid IN (SELECT rowid FROM ${this.source(filter)} WHERE ${matching(filter, now)})`;
  }

  private async transaction<T>(work: (database: Database, messages: Sql) => T): Promise<T> {
    const database = await this.turn();
    return database.transaction(() => work(database, this.tables.messages));
  }

  /** The driver is synchronous: with no pause between steps, a backlog would starve all I/O. */
  private async turn(): Promise<Database> {
    await setImmediate();
    return this.database.current;
  }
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
