import { Logger } from '@nestjs/common';
import type { Client } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { show } from '../../core/message/show.js';
import { join, sql, type Sql } from '../sql/sql.js';
import type { DatabaseAccess, Scope } from './database-access.js';
import { journalTableExists, missingJournalStatements } from './journal-layout.js';
import { destroyConnection, ignore } from './pool.js';
import { INSUFFICIENT_PRIVILEGE, query, sqlStateOf } from './query.js';
import { lockOutVacuum, WAIT_BRIEFLY } from './schema-lock.js';

const DUPLICATE_TABLE = '42P07';
const BUILD_TIMEOUT = 120_000;
/** The milliseconds before a failed build may be tried again. The pause doubles each time. */
const RETRY_PAUSE = { first: 1_000, max: 60_000 };
const MAY_BUILD = sql`
  has_table_privilege(pg_class.oid, 'TRIGGER') AND has_schema_privilege(relnamespace, 'CREATE')`;

/**
 * Knows whether the table for the parts of long journals exists, and creates it in the background.
 * Nothing waits for that: until the table exists, `amend` appends to the column `journal`.
 */
export class JournalTable {
  private isKnownToExist = false;
  /** Whether a build has found or created both the table and its triggers. */
  private isBuilt = false;
  /** The connection of this process's build, while one is running. */
  private buildClient?: Client;
  private retryAt = -Infinity;
  private retryPause = RETRY_PAUSE.first;
  private hasWarned = false;
  private closed = false;

  constructor(private readonly database: DatabaseAccess) {}

  /** A missing table is looked up each time, because any process may create it at any moment. */
  async exists(scope: Scope): Promise<boolean> {
    if (this.isKnownToExist) return true;
    const [found] = await this.database.query<{ exists: boolean }>(
      sql`SELECT ${journalTableExists(this.database.tables)} AS exists`,
      scope,
    );
    if (found!.exists) this.isKnownToExist = true;
    return found!.exists;
  }

  /** Starts to create the table and its triggers, unless that is done, running or just failed. */
  startBuild(): void {
    if (this.isBuilt || this.buildClient || this.closed) return;
    if (performance.now() >= this.retryAt) void this.build();
  }

  /** Call this if the messages table was replaced, because its triggers have gone with it. */
  forget(): void {
    this.isKnownToExist = false;
    this.isBuilt = false;
  }

  close(): void {
    this.closed = true;
    if (this.buildClient) destroyConnection(this.buildClient);
  }

  private async build(): Promise<void> {
    const client = this.database.createClient().on('error', ignore);
    this.buildClient = client;
    try {
      await new Countdown({ length: BUILD_TIMEOUT }).run(() => this.createMissing(client));
      this.isBuilt = true;
      void client.end().catch(ignore);
    } catch {
      // Closing the connection rolls its transaction back. A later `startBuild` tries again.
      destroyConnection(client);
      this.retryAt = performance.now() + this.retryPause;
      this.retryPause = Math.min(RETRY_PAUSE.max, this.retryPause * 2);
    } finally {
      this.buildClient = undefined;
    }
  }

  private async createMissing(client: Client): Promise<void> {
    const { tables } = this.database;
    await this.database.connectClient(client);
    if ((await missingJournalStatements(client, tables)).length === 0) return;
    await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    await lockOutVacuum(client, tables, MAY_BUILD);
    await client.query(WAIT_BRIEFLY);
    // Without this lock, two processes could both find that the table is missing.
    await query(client, sql`SELECT pg_advisory_xact_lock(hashtext(${`pitstop:${tables.name}`}))`);
    const statements = await missingJournalStatements(client, tables);
    // One round trip runs them all and commits, so a busy process cannot prolong the table's lock.
    const script = join([...statements, sql`COMMIT`], '; ');
    await client.query(script.render(String).text).catch((error: Error) => {
      this.warnOnce(error, script);
      throw error;
    });
  }

  /** Warns of an error that another try will not cure. */
  private warnOnce(error: Error, script: Sql): void {
    const advice = adviceOn(error, script);
    if (advice === undefined || this.hasWarned) return;
    this.hasWarned = true;
    const name = show(this.database.tables.nameOf('_journal'));
    new Logger('Pitstop').warn(
      `Pitstop cannot set up the table ${name}: ${error.message}. Without it, each step of a ` +
        `message with a long journal rewrites that whole journal, which is slow. ${advice}`,
    );
  }
}

function adviceOn(error: Error, script: Sql): string | undefined {
  const state = sqlStateOf(error);
  if (state === DUPLICATE_TABLE) return 'Rename the relation that already exists.';
  if (state !== INSUFFICIENT_PRIVILEGE) return undefined;
  const oneLine = script.render(String).text.replace(/\s*\p{Cc}\s*/gu, ' ');
  return `Have an administrator run: BEGIN; ${oneLine}`;
}
