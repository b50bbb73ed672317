import type { Deadline } from '../../core/deadline.js';
import type { HistoryFilter, HistoryQuery, HistoryRow } from '../history.js';
import {
  createHistoryStatements,
  HISTORY_COLUMNS,
  HISTORY_TYPES,
  SqlHistory,
  type HistoryIndex,
  type StoredHistoryRow,
} from '../sql/history.js';
import { NOTHING, quote, raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { DIALECT, type Database } from './database.js';
import { hasTag, indexTags, TAGGED_HISTORY } from './tags.js';

const NAMES = Object.keys(HISTORY_TYPES) as (keyof StoredHistoryRow)[];

type WithDatabase = <T>(
  deadline: Deadline | undefined,
  work: (database: Database) => T,
) => Promise<T>;

/** Keeps history rows in a table of the SQLite file, which is created when it is first needed. */
export class SqliteHistory extends SqlHistory {
  protected readonly lockClause = NOTHING;

  constructor(
    protected readonly tables: Tables,
    private readonly withDatabase: WithDatabase,
  ) {
    super();
  }

  open(deadline?: Deadline): Promise<void> {
    return this.withDatabase(deadline, (database) =>
      database.transaction(() => this.create(database)),
    );
  }

  indexTags(deadline?: Deadline): Promise<void> {
    return this.withDatabase(deadline, (database) =>
      indexTags(database, this.tables, TAGGED_HISTORY),
    );
  }

  override async find(query: HistoryQuery, deadline?: Deadline): Promise<HistoryRow[]> {
    if (query.tag !== undefined) await this.indexTags(deadline);
    return super.find(query, deadline);
  }

  override async remove(filter: HistoryFilter, limit: number, deadline?: Deadline) {
    if ('tag' in filter) await this.indexTags(deadline);
    return super.remove(filter, limit, deadline);
  }

  protected hasTag(tag: string): Sql {
    return hasTag(this.tables, TAGGED_HISTORY, tag);
  }

  protected insert(rows: StoredHistoryRow[], _: unknown, deadline?: Deadline): Promise<void> {
    const statement = sql`
      INSERT INTO ${this.tables.history} (${HISTORY_COLUMNS})
      VALUES (${raw(NAMES.map(() => '?').join(', '))}) ON CONFLICT DO NOTHING`;
    return this.withDatabase(deadline, (database) =>
      database.transaction(() => {
        if (!this.exists(database)) this.create(database);
        const insert = database.prepare(statement);
        for (const row of rows) insert.run(NAMES.map((name) => row[name]));
      }),
    );
  }

  protected read<T>(statement: Sql, deadline?: Deadline): Promise<T[]> {
    return this.withDatabase(deadline, (database) =>
      this.exists(database) ? database.all<T>(statement) : [],
    );
  }

  protected tableFor(index?: HistoryIndex): Sql {
    const { tables } = this;
    const primary = raw(quote(`sqlite_autoindex_${tables.nameOf('_history')}_1`));
    return sql`${tables.history} INDEXED BY ${index ? tables.quoted(index) : primary}`;
  }

  private create(database: Database): void {
    for (const statement of createHistoryStatements(this.tables, DIALECT)) database.run(statement);
  }

  private exists(database: Database): boolean {
    const statement = sql`SELECT 1 FROM pragma_table_info(${this.tables.nameOf('_history')})`;
    return database.all(statement).length > 0;
  }
}
