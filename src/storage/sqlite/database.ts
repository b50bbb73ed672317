import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type BetterSqlite3 from 'better-sqlite3';
import { within, type Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { loadPeer } from '../../core/load-peer.js';
import { show } from '../../core/message/show.js';
import { NOTHING, raw, sql, type Sql } from '../sql/sql.js';
import type { Dialect, Tables } from '../sql/tables.js';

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

/** An open SQLite file whose tables have been set up. It prepares each statement only once. */
export class Database {
  private readonly statements = new Map<string, BetterSqlite3.Statement>();

  private constructor(private readonly driver: BetterSqlite3.Database) {}

  static async open(path: string, tables: Tables, deadline?: Deadline): Promise<Database> {
    const { default: Driver } = await loadPeer<{ default: typeof BetterSqlite3 }>(
      'better-sqlite3',
      'The SQLite backend',
      'better-sqlite3@12',
    );
    let database: Database | undefined;
    try {
      await mkdir(dirname(path), { recursive: true });
      // Restart the deadline, so that the time spent loading the driver does not count.
      deadline?.progressed();
      // The driver's own wait for a lock would block the event loop, so it is turned off.
      const opened = new Database(new Driver(path, { timeout: 0 }));
      database = opened;
      await retryWhileBusy(() => opened.setUp(tables), deadline);
      return database;
    } catch (cause) {
      database?.close();
      if (cause instanceof PitstopError) throw cause;
      const message = `Pitstop cannot open the SQLite file ${show(path)}: ${(cause as Error).message}`;
      throw new PitstopError('PITSTOP_SETUP', message, { cause });
    }
  }

  close(): void {
    this.driver.close();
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
      return result;
    } finally {
      if (this.driver.inTransaction) this.cached('ROLLBACK').run();
    }
  }

  private cached(text: string): BetterSqlite3.Statement {
    const statement = this.statements.get(text) ?? this.driver.prepare(text);
    this.statements.set(text, statement);
    return statement;
  }

  private extend(tables: Tables): void {
    const columns = sql`SELECT name FROM pragma_table_info(${tables.nameOf('')})`;
    const present = this.all<{ name: string }>(columns).map(({ name }) => name);
    for (const [name, type] of Object.entries(tables.addedColumns(DIALECT))) {
      if (present.includes(name)) continue;
      this.run(sql`ALTER TABLE ${tables.messages} ADD COLUMN ${raw(name)} ${type}`);
    }
    for (const statement of tables.addedIndexes(DIALECT).values()) this.run(statement);
  }

  private setUp(tables: Tables): void {
    this.driver.pragma('journal_mode = WAL');
    this.driver.pragma('synchronous = FULL');
    try {
      this.transaction(() => {
        const meta = this.all(sql`SELECT 1 FROM pragma_table_info(${tables.nameOf('_meta')})`);
        if (meta.length > 0) tables.throwIfNewer(this.all(tables.selectVersions()));
        for (const statement of tables.create(DIALECT)) this.run(statement);
        this.extend(tables);
      });
      tables.extended = true;
    } catch (error) {
      throw codeOf(error) === 'SQLITE_ERROR' ? tables.unusableError(error as Error) : error;
    }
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

function codeOf(error: unknown): string {
  return String((error as { code?: unknown }).code);
}
