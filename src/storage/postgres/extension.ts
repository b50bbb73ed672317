import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { quote, raw, sql, type Sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { addColumns, DIALECT } from './layout.js';
import { cut, ignore } from './pool.js';
import { takeSession } from './pooler.js';
import { NO_RIGHT, query, sqlStateOf } from './query.js';

const CONCURRENTLY = sql`CONCURRENTLY`;
const GREETING_TIME = 30_000;
/** How often a store that lacks the extension is looked at, and how often while a call waits. */
const LOOK_EVERY = { idle: 10_000, waiting: 250 };

/** Adding columns waits for every open transaction, and all else waits behind it meanwhile. */
const ALTER_WAIT = '100ms';

interface State {
  /** By name, whether each index that exists can be used. */
  valid: Record<string, boolean> | null;
  altered: boolean;
  building: boolean;
}

/** Gives a store of the first release its extension, in the background and blocking no write. */
export class Extension {
  private builder?: Client;
  private refusal?: Error;
  private lookedAt = -Infinity;
  private closed = false;

  constructor(private readonly database: Database) {}

  /** Learns whether it is there, and begins to build it if nobody is. */
  async look(deadline?: Deadline, every = LOOK_EVERY.idle): Promise<void> {
    const { tables } = this.database;
    if (tables.extended || performance.now() - this.lookedAt < every) return;
    const [{ valid, building }] = (await this.database.query<State>(this.state(), {
      deadline,
    })) as [State];
    this.lookedAt = performance.now();
    tables.extended = [...tables.addedIndexes(DIALECT).keys()].every((name) => valid?.[name]);
    if (!tables.extended && !building && !this.builder && !this.refusal && !this.closed)
      void this.build();
  }

  async wait(deadline?: Deadline): Promise<void> {
    const { tables } = this.database;
    // The right may have been granted since.
    if (!this.builder) this.refusal = undefined;
    deadline?.explain('it is still being extended, which waits for open transactions.');
    for (await this.look(deadline, 0); !tables.extended; await this.look(deadline, 0)) {
      if (this.refusal) throw this.refusal;
      await sleep(LOOK_EVERY.waiting, undefined, { signal: deadline?.signal });
    }
  }

  close(): void {
    this.closed = true;
    if (this.builder) cut(this.builder);
  }

  private state(): Sql {
    const table = sql`to_regclass(${this.database.tables.messages.render(String).text})`;
    return sql`SELECT
      (
        SELECT json_object_agg(relname, indisvalid)
        FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = ${table}
      ) AS valid,
      EXISTS (SELECT FROM pg_attribute WHERE attrelid = ${table} AND attname = 'journal') AS altered,
      EXISTS (
        SELECT FROM pg_locks JOIN pg_stat_progress_create_index USING (pid) WHERE relation = ${table}
      ) AS building`;
  }

  private async build(): Promise<void> {
    const { tables } = this.database;
    const indexes = tables.addedIndexes(DIALECT, CONCURRENTLY);
    const client = (this.builder = this.database.createClient().on('error', ignore));
    try {
      await client.connect();
      await takeSession(this.database, client, GREETING_TIME);
      const [{ valid, altered, building }] = (await query<State>(client, this.state())) as [State];
      if (building) return;
      if (!altered) {
        const alter = addColumns(tables).render(String).text;
        await client.query(`BEGIN; SET LOCAL lock_timeout = '${ALTER_WAIT}'; ${alter}; COMMIT`);
      }
      for (const [name, create] of indexes) {
        // A build that was cut short leaves an index that is never used.
        const index = raw(`${quote(tables.schema!)}.${quote(name)}`);
        if (valid?.[name] === false)
          await query(client, sql`DROP INDEX CONCURRENTLY IF EXISTS ${index}`);
        await query(client, create);
      }
      this.lookedAt = -Infinity;
    } catch (cause) {
      // After any other error, the next look tries again.
      if (sqlStateOf(cause) !== NO_RIGHT) return;
      const statements = [addColumns(tables), ...indexes.values()];
      this.refusal = new PitstopError(
        'PITSTOP_SETUP',
        "This needs more columns and indexes, which only the table's owner may add. Run, one by one: " +
          statements.map((each) => each.render(String).text.replace(/\s+/g, ' ')).join('; '),
        { cause },
      );
    } finally {
      this.builder = undefined;
      void client.end().catch(ignore);
    }
  }
}
