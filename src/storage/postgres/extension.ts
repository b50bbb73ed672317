import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { quote, raw, sql, type Sql } from '../sql/sql.js';
import type { DatabaseAccess } from './database-access.js';
import { addColumnsStatement, DIALECT } from './layout.js';
import { destroyConnection, ignore } from './pool.js';
import { prepareDedicatedConnection } from './pooler.js';
import { INSUFFICIENT_PRIVILEGE, query, sqlStateOf } from './query.js';
import { isBeingIndexed, lockOutVacuum, WAIT_BRIEFLY } from './schema-lock.js';

const CONCURRENTLY = sql`CONCURRENTLY`;
const PREPARE_TIMEOUT = 30_000;
/**
 * The milliseconds between checks for a missing extension: `waiting` while a call waits for it, and
 * `idle` otherwise.
 */
const CHECK_INTERVAL = { idle: 10_000, waiting: 250 };
const IS_OWNER = sql`pg_has_role(relowner, 'USAGE')`;

interface ExtensionState {
  /** Whether each existing index is valid, by the name of the index. */
  valid: Record<string, boolean> | null;
  /** Whether the table has the extension's columns. */
  altered: boolean;
  /** Whether any connection is building an index on the table. */
  building: boolean;
}

/**
 * Adds the extension's columns and indexes to a table that 0.1.0 created. It works in the
 * background, and builds the indexes concurrently so that writes are not blocked.
 */
export class ExtensionBuilder {
  /** The connection of this process's build, while one is running. */
  private buildClient?: Client;
  /** Set if the role may not alter the table. No build starts until `waitUntilReady` clears it. */
  private privilegeError?: Error;
  private checkedAt = -Infinity;
  private closed = false;

  constructor(private readonly database: DatabaseAccess) {}

  /**
   * Updates `tables.extended`, and starts a build if the extension is missing and no process is
   * building it. Does nothing if the last check is less than `maxAge` milliseconds old.
   */
  async check(deadline?: Deadline, maxAge = CHECK_INTERVAL.idle): Promise<void> {
    const { tables } = this.database;
    if (tables.extended || performance.now() - this.checkedAt < maxAge) return;
    const [{ valid, building }] = (await this.database.query<ExtensionState>(
      this.stateStatement(),
      {
        deadline,
      },
    )) as [ExtensionState];
    this.checkedAt = performance.now();
    tables.extended = [...tables.addedIndexes(DIALECT).keys()].every((name) => valid?.[name]);
    const needsBuild = !tables.extended && !building;
    const canBuild = !this.buildClient && !this.privilegeError && !this.closed;
    if (needsBuild && canBuild) void this.build();
  }

  /** Resolves once the extension is complete. Throws if the role may not add it. */
  async waitUntilReady(deadline?: Deadline): Promise<void> {
    const { tables } = this.database;
    // The privilege may have been granted since the last build failed, so allow another build.
    if (!this.buildClient) this.privilegeError = undefined;
    deadline?.explain(
      'the table is still being extended, which waits for open transactions, and for a vacuum ' +
        'that is manual or prevents wraparound.',
    );
    await this.check(deadline, 0);
    while (!tables.extended) {
      if (this.privilegeError) throw this.privilegeError;
      await sleep(CHECK_INTERVAL.waiting, undefined, { signal: deadline?.signal });
      await this.check(deadline, 0);
    }
  }

  close(): void {
    this.closed = true;
    if (this.buildClient) destroyConnection(this.buildClient);
  }

  private stateStatement(): Sql {
    const table = sql`to_regclass(${this.database.tables.messages.render(String).text})`;
    return sql`SELECT
      (
        SELECT json_object_agg(relname, indisvalid)
        FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = ${table}
      ) AS valid,
      EXISTS (SELECT FROM pg_attribute WHERE attrelid = ${table} AND attname = 'journal') AS altered,
      ${isBeingIndexed(table)} AS building`;
  }

  private async build(): Promise<void> {
    const { tables } = this.database;
    const indexes = tables.addedIndexes(DIALECT, CONCURRENTLY);
    const client = this.database.createClient().on('error', ignore);
    this.buildClient = client;
    try {
      await this.database.connectClient(client);
      await prepareDedicatedConnection(this.database, client, PREPARE_TIMEOUT);
      const [{ valid, altered, building }] = (await query<ExtensionState>(
        client,
        this.stateStatement(),
      )) as [ExtensionState];
      if (building) return;
      await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
      // The indexes need this too, because behind a pooler the role's timeouts apply to them.
      await lockOutVacuum(client, tables, IS_OWNER);
      const alter = `${WAIT_BRIEFLY}; ${addColumnsStatement(tables).render(String).text}`;
      // One round trip alters and commits, so a busy process cannot prolong the table's lock.
      await client.query(altered ? 'COMMIT' : `${alter}; COMMIT`);
      for (const [name, create] of indexes) {
        // An interrupted concurrent build leaves an invalid index. The planner never uses it, and
        // `IF NOT EXISTS` would keep it, so it is dropped first.
        const index = raw(`${quote(tables.schema!)}.${quote(name)}`);
        if (valid?.[name] === false) {
          await query(client, sql`DROP INDEX CONCURRENTLY IF EXISTS ${index}`);
        }
        await query(client, create);
      }
      this.checkedAt = -Infinity;
    } catch (cause) {
      // Only a missing privilege is reported. After any other error, the next `check` tries again.
      if (sqlStateOf(cause) !== INSUFFICIENT_PRIVILEGE) return;
      const statements = [addColumnsStatement(tables), ...indexes.values()];
      this.privilegeError = new PitstopError(
        'PITSTOP_SETUP',
        "This needs more columns and indexes, which only the table's owner may add. Run, one by one: " +
          statements.map((each) => each.render(String).text.replace(/\s+/g, ' ')).join('; '),
        { cause },
      );
    } finally {
      this.buildClient = undefined;
      void client.end().catch(ignore);
    }
  }
}
