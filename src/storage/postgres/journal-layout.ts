// The definitions of the journal table and its triggers.
import type { ClientBase } from 'pg';
import { cleanUpTriggers, PARTS_INDEX } from '../sql/long-journal.js';
import { raw, sql, type Sql } from '../sql/sql.js';
import type { Tables } from '../sql/tables.js';
import { revokeStatement, visitorRoles } from './exposure.js';
import { DIALECT } from './layout.js';
import { query } from './query.js';

const FUNCTION = '_journal_cleanup';

interface Found {
  has_table: boolean;
  has_function: boolean;
  /** The names of the triggers of the messages table. */
  triggers: string[] | null;
  /** The privileges on the messages table, as text for a `GRANT`, by quoted role or `PUBLIC`. */
  grants: Record<string, string> | null;
  visitors: string[] | null;
}

/**
 * Builds the condition that the journal table exists. It does not use `to_regclass`, which can
 * answer from a cache that is as old as the caller's transaction.
 */
export function journalTableExists(tables: Tables): Sql {
  return sql`EXISTS (
    SELECT FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE nspname = ${tables.schema} AND relname = ${tables.nameOf(PARTS_INDEX)} AND relkind = 'i'
  )`;
}

/** Returns the statements that create whatever is missing. They must run in one transaction. */
export async function missingJournalStatements(client: ClientBase, tables: Tables): Promise<Sql[]> {
  const [found] = (await query<Found>(client, lookUpStatement(tables))) as [Found];
  const triggers = Object.entries(cleanUpTriggers(tables)).filter(
    ([suffix]) => !found.triggers?.includes(tables.nameOf(suffix)),
  );
  if (found.has_table && triggers.length === 0) return [];

  const call = sql`${tables.qualified(FUNCTION)}(${tables.quoted('_journal')})`;
  return [
    ...(found.has_table ? [] : createTableStatements(tables, found)),
    ...(found.has_function ? [] : [createFunctionStatement(tables)]),
    // `amendStatement` relies on this lock, so it is taken even if no trigger is missing.
    sql`LOCK ${tables.messages} IN SHARE ROW EXCLUSIVE MODE`,
    ...triggers.map(
      ([suffix, event]) =>
        sql`CREATE TRIGGER ${tables.quoted(suffix)} ${event} EXECUTE FUNCTION ${call}`,
    ),
  ];
}

function lookUpStatement(tables: Tables): Sql {
  const messages = sql`to_regclass(${tables.messages.render(String).text})`;
  const signature = `${tables.qualified(FUNCTION).render(String).text}()`;
  // A table that was never granted has no `relacl`, and its owner then has the default privileges.
  return sql`SELECT
    ${journalTableExists(tables)} AS has_table,
    to_regprocedure(${signature}) IS NOT NULL AS has_function,
    (SELECT json_agg(tgname) FROM pg_trigger WHERE tgrelid = ${messages}) AS triggers,
    (
      SELECT json_object_agg(grantee, privileges) FROM (
        SELECT CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END AS grantee,
          string_agg(DISTINCT privilege_type, ', ') AS privileges
        FROM pg_class, aclexplode(coalesce(relacl, acldefault('r', relowner)))
        WHERE pg_class.oid = ${messages} GROUP BY 1
      ) AS granted
    ) AS grants,
    ${visitorRoles()} AS visitors`;
}

/**
 * Builds the statements that create the table, and give it the grants of the messages table. Any
 * role that reads or deletes a message with a long journal also reads or deletes its parts.
 */
function createTableStatements(tables: Tables, { grants, visitors }: Found): Sql[] {
  const { journal } = tables;
  // `position` comes from a sequence. The highest stored position would not do, because a statement
  // that has waited for a lock still reads the snapshot from before that wait.
  const create = sql`CREATE TABLE ${journal} (
    version ${DIALECT.key} NOT NULL,
    position bigint GENERATED ALWAYS AS IDENTITY,
    entries bytea NOT NULL,
    CONSTRAINT ${tables.quoted(PARTS_INDEX)} PRIMARY KEY (version, position)
  )`;
  const copies = Object.entries(grants ?? {}).map(
    ([role, privileges]) => sql`GRANT ${raw(privileges)} ON ${journal} TO ${raw(role)}`,
  );
  return [create, ...copies, ...(visitors ? [revokeStatement([journal], visitors)] : [])];
}

/**
 * The function gets the table's name as the trigger's argument. So its body contains no text of the
 * user, and it still works after the tables have been moved to another schema.
 */
function createFunctionStatement(tables: Tables): Sql {
  return sql`CREATE FUNCTION ${tables.qualified(FUNCTION)}() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
      EXECUTE format('DELETE FROM %I.%I WHERE version = $1', TG_TABLE_SCHEMA, TG_ARGV[0])
        USING OLD.version;
      RETURN NULL;
    END $$`;
}
