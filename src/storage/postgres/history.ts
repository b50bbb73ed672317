import type { ClientBase } from 'pg';
import { within, type Deadline } from '../../core/deadline.js';
import { PitstopError } from '../../core/errors.js';
import {
  createHistoryStatements,
  HISTORY_COLUMNS,
  HISTORY_TYPES,
  SqlHistory,
  type StoredHistoryRow,
} from '../sql/history.js';
import { join, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import type { Database } from './database.js';
import { revokeFromVisitors } from './exposure.js';
import { batchOf, DURABLY } from './fragments.js';
import { DIALECT } from './layout.js';
import { asClient, INSUFFICIENT_PRIVILEGE, query, sqlStateOf } from './query.js';
import { hasTag, indexTags, TAGGED_HISTORY } from './tags.js';

const UNDEFINED_TABLE = '42P01';

/** Keeps history rows in a PostgreSQL table, which is created when it is first needed. */
export class PostgresHistory extends SqlHistory {
  protected readonly lockClause = sql`FOR UPDATE SKIP LOCKED`;

  constructor(private readonly database: () => Database) {
    super();
  }

  async open(deadline?: Deadline): Promise<void> {
    const database = this.database();
    const [found] = await database.query<{ exists: boolean }>(this.existsStatement(), { deadline });
    if (found!.exists) return;
    try {
      await within(deadline, () => database.withSeparateClient((client) => this.create(client)));
    } catch (cause) {
      if (sqlStateOf(cause) !== INSUFFICIENT_PRIVILEGE) throw cause;
      const statements = join(createHistoryStatements(this.tables, DIALECT), '; ').render(
        String,
      ).text;
      throw new PitstopError(
        'PITSTOP_SETUP',
        '`keepHistory` needs a table that this role may not create. Run this, and grant the role ' +
          `SELECT, INSERT, UPDATE and DELETE on it: ${statements.replace(/\s+/g, ' ')}`,
        { cause },
      );
    }
  }

  async indexTags(deadline?: Deadline): Promise<void> {
    await indexTags(this.database(), TAGGED_HISTORY, deadline);
  }

  protected hasTag(tag: string): Sql {
    return hasTag(TAGGED_HISTORY, tag);
  }

  protected get tables(): Tables {
    return this.database().tables;
  }

  protected async insert(
    rows: StoredHistoryRow[],
    session: unknown,
    deadline?: Deadline,
  ): Promise<void> {
    const statement = sql`
      INSERT INTO ${this.tables.history} (${HISTORY_COLUMNS})
      SELECT ${HISTORY_COLUMNS} FROM ${batchOf(rows, HISTORY_TYPES)} WHERE ${DURABLY}
      ON CONFLICT DO NOTHING`;
    const write = () => this.database().query(statement, { session: asClient(session), deadline });
    await write().catch(async (error) => {
      if (sqlStateOf(error) !== UNDEFINED_TABLE) throw error;
      await this.open(deadline);
      // The error has aborted the session's transaction, so the insert cannot be retried in it.
      if (session) throw error;
      await write();
    });
  }

  protected async read<T>(statement: Sql, deadline?: Deadline): Promise<T[]> {
    try {
      return await this.database().query<T>(statement, { deadline });
    } catch (error) {
      if (sqlStateOf(error) === UNDEFINED_TABLE) return [];
      throw error;
    }
  }

  protected tableFor(): Sql {
    return this.tables.history;
  }

  private existsStatement(): Sql {
    const { tables } = this;
    // `to_regclass` could answer from a cache that is as old as the transaction.
    return sql`SELECT EXISTS (
      SELECT FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
      WHERE nspname = ${tables.schema} AND relname = ${tables.nameOf('_history')}
    )`;
  }

  private async create(client: ClientBase): Promise<void> {
    const { tables } = this;
    await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    // Without this lock, `IF NOT EXISTS` can still fail when two replicas boot at once.
    await query(client, sql`SELECT pg_advisory_xact_lock(hashtext(${`pitstop:${tables.name}`}))`);
    // Another process may have created the table meanwhile. `CREATE INDEX IF NOT EXISTS` would then
    // wait for the transactions that have written to it, and every other write would queue behind.
    const [found] = await query<{ exists: boolean }>(client, this.existsStatement());
    if (!found!.exists) {
      for (const statement of createHistoryStatements(tables, DIALECT)) {
        await query(client, statement);
      }
      await revokeFromVisitors(client, [tables.history]);
    }
    await client.query('COMMIT');
  }
}
