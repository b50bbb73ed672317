import { Logger } from '@nestjs/common';
import type { ClientBase, Pool } from 'pg';
import { show } from '../../core/message/show.js';
import { quote, raw, sql } from '../sql/sql.js';
import { Tables } from '../sql/tables.js';
import { query } from './query.js';
import { withGrantAdvice } from './setup-errors.js';

export interface TableLocation {
  table?: string;
  schema?: string;
}

interface SchemaLookup {
  /** The schema in which `search_path` finds the messages table, if it finds one. */
  reached: string | null;
  /** The schema in which a table with an unqualified name would be created. */
  current: string | null;
  /** The schema that the option or the URI names, if it exists. */
  named: string | null;
  /** The name of the messages table, if the named schema has one. */
  own: string | null;
  role: string;
  database: string;
}

/**
 * Decides which schema the tables are in, and creates that schema if it is named and missing. Also
 * returns the current role, as a quoted identifier.
 */
export async function findTables(client: ClientBase, pool: Pool, location: TableLocation) {
  const { name } = new Tables(location.table);
  const messages = new Tables(name).nameOf('');
  const named = location.schema ?? schemaInUri(pool);
  const [found] = await query<SchemaLookup>(
    client,
    sql`SELECT current_schema() AS current, quote_ident(current_user) AS role,
          quote_ident(current_database()) AS database,
          (SELECT nspname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
           WHERE pg_class.oid = to_regclass(${quote(messages)})) AS reached,
          (SELECT nspname FROM pg_namespace WHERE nspname = ${named}) AS named,
          (SELECT tablename FROM pg_tables
           WHERE schemaname = ${named} AND tablename = ${messages}) AS own`,
  );
  const { reached, current, own, role, database } = found!;
  if (named === undefined) {
    return { tables: new Tables(name, reached ?? current ?? undefined), role };
  }

  // 0.1.0 ignored the URI's `schema` parameter, so its tables may be in another schema. They are
  // used where they are, so that their messages are not left behind.
  if (location.schema === undefined && own === null && reached !== null) {
    const tables = new Tables(name, reached);
    new Logger('Pitstop').warn(moveWarning(tables, named));
    return { tables, role };
  }
  if (found!.named === null) {
    await withGrantAdvice(`GRANT CREATE ON DATABASE ${database} TO ${role}`, () =>
      query(client, sql`CREATE SCHEMA IF NOT EXISTS ${raw(quote(named))}`),
    );
  }
  return { tables: new Tables(name, named), role };
}

/** Reads the URI's `schema` parameter, which Prisma uses and `pg` ignores. */
function schemaInUri({ options }: Pool): string | undefined {
  const parameters = /\?([^#]*)/.exec(options.connectionString ?? '')?.[1];
  return new URLSearchParams(parameters).get('schema') || undefined;
}

function moveWarning({ name, schema, messages, meta, journal }: Tables, named: string): string {
  const moves = [messages, meta, sql`IF EXISTS ${journal}`].map(
    (table) => `ALTER TABLE ${table.render(String).text} SET SCHEMA ${quote(named)};`,
  );
  return (
    `The URI names the schema ${show(named)}, but the table ${show(name)} is in ${show(schema)}, ` +
    'so Pitstop uses it there, with any other app that reaches it. To move it, stop the app and ' +
    `run: ${moves.join(' ').replace(/\p{Cc}/gu, ' ')} To choose a store, set the \`schema\` option.`
  );
}
