// Services such as Supabase serve a schema's tables over HTTP to any role that has a privilege on
// them, and their default privileges grant every new table to such roles. This file keeps Pitstop's
// tables from being exposed in that way.
import type { ClientBase } from 'pg';
import { show } from '../../core/message/show.js';
import { join, quote, raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { query } from './query.js';

/** The roles that such services assign to visitors: any HTTP caller, signed in or not. */
const VISITOR_ROLES = ['anon', 'anonymous', 'web_anon', 'authenticated'];
const IS_VISITOR = sql`
  rolname = ANY(${VISITOR_ROLES}::text[]) AND rolname NOT IN (current_user, session_user)`;

/** Builds a subquery for the visitor roles that exist, as a JSON array, or null if none does. */
export function visitorRoles(): Sql {
  return sql`(SELECT json_agg(rolname) FROM pg_roles WHERE ${IS_VISITOR})`;
}

/**
 * Builds a subquery for the visitor roles that have a privilege on any of these tables, as a JSON
 * array, or null if there are none. A table with row-level security does not count.
 */
export function exposedTo(ownTables: readonly Sql[]): Sql {
  const tables = ownTables.map((table) => table.render(String).text);
  return sql`(
    SELECT json_agg(DISTINCT rolname) FROM pg_roles AS visitor, pg_class AS own
    WHERE ${IS_VISITOR} AND own.oid = ANY(${tables}::regclass[]) AND NOT relrowsecurity
      AND has_table_privilege(visitor.oid, own.oid, 'SELECT, INSERT, UPDATE, DELETE, TRUNCATE')
  )`;
}

/**
 * Revokes the visitor roles' privileges on new tables. Call it in the transaction that creates the
 * tables, so that they are never exposed.
 */
export async function revokeFromVisitors(
  client: ClientBase,
  tables: readonly Sql[],
): Promise<void> {
  const [found] = await query<{ roles: string[] | null }>(
    client,
    sql`SELECT ${exposedTo(tables)} AS roles`,
  );
  if (found!.roles) await query(client, revokeStatement(tables, found!.roles));
}

export function exposureWarning(tables: Tables, roles: string[]): string {
  return (
    `The table ${show(tables.name)} is open to ${roles.map(show).join(' and ')}, so visitors may ` +
    `be able to read and write messages. Run: ${revokeStatement([tables.messages, tables.meta], roles).render(String).text}`
  );
}

export function revokeStatement(tables: readonly Sql[], roles: string[]): Sql {
  return sql`REVOKE ALL ON ${join(tables)} FROM PUBLIC, ${raw(roles.map(quote).join(', '))}`;
}
