import { setTimeout } from 'node:timers/promises';
import type BetterSqlite3 from 'better-sqlite3';
import { within, type Deadline } from '../../core/deadline.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import type { Dialect } from '../sql/tables.js';
import { Connection } from './connection.js';

/** How many milliseconds a call with no deadline waits for another connection's write. */
const BUSY_TIMEOUT = 10_000;
const MAX_BUSY_PAUSE = 20;

export const DIALECT: Dialect = {
  key: sql`text`,
  bytes: sql`blob`,
  tableOptions: NOTHING,
  diedAt: sql`CASE WHEN json_valid(last_error) THEN json_extract(last_error, '$.at') END`,
  // SQLite can join only text, so the bytes pass through hexadecimal.
  joinedParts: sql`unhex(group_concat(hex(entries), '' ORDER BY position))`,
};

/** A SQLite file. Each request begins with `checked`, which opens the file if necessary. */
export class Database {
  private connection?: Connection;

  constructor(
    private readonly Driver: typeof BetterSqlite3,
    private readonly path: string,
  ) {}

  close(): void {
    this.connection?.close();
  }

  /** Returns this database with a connection that is safe to use, or throws. */
  checked(): this {
    this.connection?.refuseIfUnsafe();
    if (this.connection?.hasLostLock) {
      this.connection.closeWithoutCheckpoint();
      this.connection = undefined;
    }
    if (!this.connection) {
      this.connection = new Connection(this.Driver, this.path);
      this.connection.refuseIfUnsafe();
    }
    return this;
  }

  all<T>(statement: Sql): T[] {
    const { text, values } = statement.render(() => '?');
    return this.cached(text).all(values) as T[];
  }

  /** Reads each row only when it is asked for. */
  iterate<T>(statement: Sql): Iterable<T> {
    const { text, values } = statement.render(() => '?');
    return this.cached(text).iterate(values) as Iterable<T>;
  }

  /** Runs a write, and returns the number of changed rows. */
  run(statement: Sql): number {
    const { text, values } = statement.render(() => '?');
    return this.cached(text).run(values).changes;
  }

  /**
   * Prepares a statement that runs once for each record of a batch. Write its parameters in the
   * text, as `?` or `:name`: interpolated values are not bound.
   */
  prepare<T>(statement: Sql): BetterSqlite3.Statement<unknown[], T> {
    return this.cached(statement.render(() => '?').text) as BetterSqlite3.Statement<unknown[], T>;
  }

  /**
   * Runs `work` in a transaction that gets the write lock at its start, because SQLite does not
   * wait for that lock once a transaction has read.
   */
  transaction<T>(work: () => T): T {
    this.cached('BEGIN IMMEDIATE').run();
    try {
      const result = work();
      this.cached('COMMIT').run();
      // Another thread or process may have deleted the log since `checked`.
      this.connection!.refuseIfUnsafe();
      return result;
    } finally {
      if (this.connection!.inTransaction) this.cached('ROLLBACK').run();
    }
  }

  private cached(text: string): BetterSqlite3.Statement {
    return this.connection!.prepare(text);
  }
}

/**
 * Retries `work` while another connection has the file locked, until the deadline. The event loop
 * runs between the tries.
 */
export async function retryWhileBusy<T>(work: () => T, deadline: Deadline | undefined): Promise<T> {
  const until = performance.now() + (deadline?.serverTime() ?? BUSY_TIMEOUT);
  for (let pause = 1; ; pause = Math.min(MAX_BUSY_PAUSE, pause * 2)) {
    try {
      return await within(deadline, async () => work());
    } catch (error) {
      const left = until - performance.now();
      if (!codeOf(error).startsWith('SQLITE_BUSY') || left <= 0) throw error;
      await setTimeout(Math.min(left, pause * (0.5 + Math.random())));
    }
  }
}

/**
 * Whether a constraint or a trigger refused a row. SQLite then undoes only that statement, and the
 * transaction continues.
 */
export function isRefusal(error: unknown): boolean {
  return codeOf(error).startsWith('SQLITE_CONSTRAINT');
}

export function codeOf(error: unknown): string {
  return String((error as { code?: unknown }).code);
}
