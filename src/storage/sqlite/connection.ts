import type BetterSqlite3 from 'better-sqlite3';
import { PitstopError } from '../../core/errors.js';
import { show } from '../../core/message/show.js';
import { FileCheck } from './file-check.js';

/** One connection of the driver. It prepares each statement only once. */
export class Connection {
  private readonly statements = new Map<string, BetterSqlite3.Statement>();
  private readonly driver: BetterSqlite3.Database;
  /** The absolute path that SQLite has opened, with no symbolic link. It is empty in memory. */
  private readonly file: string;
  private readonly check?: FileCheck;
  private refusal?: PitstopError;

  constructor(
    private readonly Driver: typeof BetterSqlite3,
    private readonly path: string,
  ) {
    // The driver's own wait for a lock would block the event loop, so it is turned off.
    this.driver = new Driver(path, { timeout: 0 });
    try {
      const hasLog = this.driver.pragma('journal_mode = WAL', { simple: true }) === 'wal';
      this.driver.pragma('synchronous = FULL');
      // The first read opens the log, and locks the file for as long as the connection lasts.
      this.driver.pragma('schema_version');
      this.file = (this.driver.pragma('database_list') as [{ file: string }])[0].file;
      if (hasLog) this.check = new FileCheck(this.file);
    } catch (error) {
      this.driver.close();
      throw error;
    }
  }

  get inTransaction(): boolean {
    return this.driver.open && this.driver.inTransaction;
  }

  /** Whether the file must be opened again, so that other processes see that it is in use. */
  get hasLostLock(): boolean {
    return this.check?.hasLostLock() ?? false;
  }

  prepare(text: string): BetterSqlite3.Statement {
    const statement = this.statements.get(text) ?? this.driver.prepare(text);
    this.statements.set(text, statement);
    return statement;
  }

  /** Throws if a write may be lost. It then closes the connection, and throws from there on. */
  refuseIfUnsafe(): void {
    if (this.refusal) throw this.refusal;
    const danger = this.check?.findDanger();
    if (danger === undefined) return;
    this.refusal = new PitstopError(
      'PITSTOP_SETUP',
      `Pitstop cannot use the SQLite file ${show(this.path)}, because ${danger}, so messages could ` +
        'be lost. That happens if the app opens the file with another driver, such as libsql, ' +
        'sqlite3 or node:sqlite, or with the fs module. Give Pitstop a file of its own, and restart.',
    );
    this.closeWithoutCheckpoint();
    throw this.refusal;
  }

  close(): void {
    if (!this.driver.open) return;
    if (this.check?.findDanger()) this.closeWithoutCheckpoint();
    else this.driver.close();
  }

  /**
   * A connection that takes itself for the last one copies its log into the file as it closes, and
   * deletes the log by its name, which may now be another connection's. It does neither while a
   * second connection is open, and a connection that only reads never does.
   */
  closeWithoutCheckpoint(): void {
    let reader: BetterSqlite3.Database | undefined;
    try {
      reader = new this.Driver(this.file, { readonly: true, timeout: 0 });
      reader.pragma('schema_version');
    } catch {
      // The reader has its lock even if the log is unreadable, and a missing file needs no care.
    }
    this.driver.close();
    reader?.close();
  }
}
