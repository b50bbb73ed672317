import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from 'pg';
import type { Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import { quote, raw, sql, type Sql } from '../sql/sql.js';
import type { Database } from './database.js';
import { cut, ignore } from './pool.js';
import { takeSession } from './pooler.js';
import { NO_RIGHT, query, sqlStateOf } from './query.js';

const CONCURRENTLY = sql`CONCURRENTLY`;
const GREETING_TIME = 30_000;
/** How often a store that lacks the extension is looked at, and how often while a call waits. */
const LOOK_EVERY = { idle: 10_000, waiting: 250 };

interface State {
  /** `null` if there is no such index. */
  valid: boolean | null;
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
    tables.extended = valid === true;
    if (!valid && !building && !this.builder && !this.refusal && !this.closed) void this.build();
  }

  async wait(deadline?: Deadline): Promise<void> {
    const { tables } = this.database;
    // The right may have been granted since.
    if (!this.builder) this.refusal = undefined;
    deadline?.explain('its index is still being built, which waits for open transactions.');
    for (await this.look(deadline, 0); !tables.extended; await this.look(deadline, 0)) {
      if (this.refusal) throw this.refusal;
      await sleep(LOOK_EVERY.waiting, undefined, { signal: deadline?.signal });
    }
  }

  close(): void {
    this.closed = true;
    if (this.builder) cut(this.builder);
  }

  private get index(): string {
    const { tables } = this.database;
    return `${quote(tables.schema!)}.${quote(tables.nameOf('_extended'))}`;
  }

  private state(): Sql {
    const table = this.database.tables.messages.render(String).text;
    return sql`SELECT
      (SELECT indisvalid FROM pg_index WHERE indexrelid = to_regclass(${this.index})) AS valid,
      EXISTS (
        SELECT FROM pg_locks JOIN pg_stat_progress_create_index USING (pid)
        WHERE relation = to_regclass(${table})
      ) AS building`;
  }

  private async build(): Promise<void> {
    const { tables } = this.database;
    const create = tables.extension(CONCURRENTLY);
    const client = (this.builder = this.database.createClient().on('error', ignore));
    try {
      await client.connect();
      await takeSession(this.database, client, GREETING_TIME);
      const [state] = await query<State>(client, this.state());
      if (state!.building) return;
      // A build that was cut short leaves an index that is never used.
      if (state!.valid === false)
        await query(client, sql`DROP INDEX CONCURRENTLY IF EXISTS ${raw(this.index)}`);
      await query(client, create);
      this.lookedAt = -Infinity;
    } catch (cause) {
      // After any other error, the next look tries again.
      if (sqlStateOf(cause) !== NO_RIGHT) return;
      this.refusal = new PitstopError(
        'PITSTOP_SETUP',
        "This needs one more index, which only the table's owner may create. Run: " +
          create.render(String).text.replace(/\s+/g, ' '),
        { cause },
      );
    } finally {
      this.builder = undefined;
      void client.end().catch(ignore);
    }
  }
}
