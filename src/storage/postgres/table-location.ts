import { Logger } from '@nestjs/common';
import type { ClientBase, Pool } from 'pg';
import { show } from '../../core/message/show.js';
import { quote, raw, sql } from '../sql/sql.js';
import { Tables } from '../sql/tables.js';
import { query } from './query.js';
import { granted } from './setup-errors.js';

export interface TableLocation {
  table?: string;
  schema?: string;
}

type Found = Record<'reached' | 'current' | 'named' | 'own', string | null> &
  Record<'role' | 'database', string>;

/**
 * Decides which schema holds the tables, and creates it if it is named and missing. Gives the role
 * too, quoted.
 */
export async function findTables(client: ClientBase, pool: Pool, place: TableLocation) {
  const { name } = new Tables(place.table);
  const messages = new Tables(name).nameOf('');
  const named = place.schema ?? schemaInUri(pool);
  const [found] = await query<Found>(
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
  if (named === undefined)
    return { tables: new Tables(name, reached ?? current ?? undefined), role };

  // The first release ignored the URI's schema, and what it stored must not be left behind.
  if (place.schema === undefined && own === null && reached !== null) {
    const tables = new Tables(name, reached);
    new Logger('Pitstop').warn(howToMove(tables, named));
    return { tables, role };
  }
  if (found!.named === null) {
    await granted(`GRANT CREATE ON DATABASE ${database} TO ${role}`, () =>
      query(client, sql`CREATE SCHEMA IF NOT EXISTS ${raw(quote(named))}`),
    );
  }
  return { tables: new Tables(name, named), role };
}

/** Prisma's parameter, which `pg` ignores. */
function schemaInUri({ options }: Pool): string | undefined {
  const parameters = /\?([^#]*)/.exec(options.connectionString ?? '')?.[1];
  return new URLSearchParams(parameters).get('schema') || undefined;
}

function howToMove({ name, schema, messages, meta }: Tables, named: string): string {
  const moves = [messages, meta].map(
    (table) => `ALTER TABLE ${table.render(String).text} SET SCHEMA ${quote(named)};`,
  );
  return (
    `The URI names the schema ${show(named)}, but the table ${show(name)} is in ${show(schema)}, ` +
    'so Pitstop uses it there, with any other app that reaches it. To move it, stop the app and ' +
    `run: ${moves.join(' ').replace(/\p{Cc}/gu, ' ')} To choose a store, set the \`schema\` option.`
  );
}
