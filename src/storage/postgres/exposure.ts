// Supabase and the like serve a schema's tables over HTTP, to any role that has a right on them,
// and their default privileges give such roles every new table.
import type { ClientBase } from 'pg';
import { show } from '../../core/message/show.js';
import { join, quote, raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { query } from './query.js';

/** The roles that such services give to whoever calls, signed in or not. */
const VISITORS = ['anon', 'anonymous', 'web_anon', 'authenticated'];

/** Selects, as a JSON list or null, the visitors' roles that may use any of these tables. */
export function exposedTo(own: readonly Sql[]): Sql {
  const tables = own.map((table) => table.render(String).text);
  return sql`(
    SELECT json_agg(DISTINCT rolname) FROM pg_roles AS visitor, pg_class AS own
    WHERE rolname = ANY(${VISITORS}::text[]) AND rolname NOT IN (current_user, session_user)
      AND own.oid = ANY(${tables}::regclass[]) AND NOT relrowsecurity
      AND has_table_privilege(visitor.oid, own.oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE')
  )`;
}

/** For tables that have just been made, in the same transaction. */
export async function closeToVisitors(client: ClientBase, tables: readonly Sql[]): Promise<void> {
  const [found] = await query<{ roles: string[] | null }>(
    client,
    sql`SELECT ${exposedTo(tables)} AS roles`,
  );
  if (found!.roles) await query(client, revoking(tables, found!.roles));
}

export function exposureWarning(tables: Tables, roles: string[]): string {
  return (
    `The table ${show(tables.name)} is open to ${roles.map(show).join(' and ')}, so visitors may ` +
    `be able to read and write messages. Run: ${revoking([tables.messages, tables.meta], roles).render(String).text}`
  );
}

function revoking(tables: readonly Sql[], roles: string[]): Sql {
  return sql`REVOKE ALL ON ${join(tables)} FROM PUBLIC, ${raw(roles.map(quote).join(', '))}`;
}
