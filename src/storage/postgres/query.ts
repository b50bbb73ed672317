import type { ClientBase } from 'pg';
import { PitstopValidationError } from '../../core/errors.js';
import type { Hindrance } from '../../core/unfinished-batch.js';
import type { Sql } from '../sql/sql.js';
import { parseBytes } from './bytes.js';
import type { DatabaseIdentity } from './orm/database-identity.js';
import { OrmSession } from './orm/orm-session.js';
import { toOrmTransaction } from './orm/orms.js';

/** What a statement can run on: a connection of `pg`, or the transaction of an ORM. */
export type Session = ClientBase | OrmSession;

export const INSUFFICIENT_PRIVILEGE = '42501';

const PARSERS: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't', // boolean
  17: parseBytes, // bytea
  20: Number, // bigint
  23: Number, // integer
  114: JSON.parse, // json
  1700: Number, // numeric
};

/**
 * Passed with each query, so that type parsers which the app has set, on its pool or globally in
 * `pg`, do not apply.
 */
const TYPES = { getTypeParser: (oid: number) => PARSERS[oid] ?? String };

/**
 * Runs a statement on `client`. It is not a named prepared statement, so it also works through a
 * pooler that assigns a different server connection to each transaction.
 */
export async function query<T>(client: Session, statement: Sql): Promise<T[]> {
  if (client instanceof OrmSession) return client.run(statement);
  const result = await client.query({ ...statement.render((n) => `$${n}`), types: TYPES });
  return result.rows as T[];
}

/** Returns the SQLSTATE of an error that the server sent, or `undefined` for any other error. */
export function sqlStateOf(error: unknown): string | undefined {
  const { severity, code } = error as { severity?: string; code?: string };
  return severity === undefined ? undefined : code;
}

export function isLockTimeout(error: unknown): boolean {
  return sqlStateOf(error) === '55P03';
}

/**
 * Whether the server refused a row's values, by a type, a constraint, a view's check or a trigger.
 */
export function isRefusal(error: unknown): boolean {
  return /^(22|23|44|P0)/.test(sqlStateOf(error) ?? '');
}

/**
 * Classifies the error of a batch. A statement that the server rejected was rolled back. If the
 * connection ended instead, the statement may have committed, which counts as an outage.
 */
export function hindranceOf(error: unknown): Hindrance {
  if (isLockTimeout(error)) return 'locked';
  return /^(08|57P)/.test(sqlStateOf(error) ?? '08') ? 'outage' : 'refused';
}

/**
 * Checks that a session is a `pg` client, or the transaction of an ORM. It looks at the object's
 * properties and not at its class, because the app may use another copy of `pg`. With
 * `ownDatabase`, the transaction of an ORM is refused if it is on another database.
 */
export function asClient(session: unknown, ownDatabase?: DatabaseIdentity): Session | undefined {
  if (session === undefined) return undefined;
  if (typeof session === 'object' && session !== null) {
    if ('query' in session && 'connectionParameters' in session) {
      return session as unknown as ClientBase;
    }
    const orm = toOrmTransaction(session);
    if (orm) return new OrmSession(orm, ownDatabase);
  }
  // The error does not show the value, because a pool or a connection may contain a password.
  throw new PitstopValidationError(
    'On PostgreSQL, "session" must be a pg client: the one from pool.connect() that runs your ' +
      'transaction, and not the pool itself. It may also be a transaction of TypeORM, Prisma, ' +
      'Drizzle or Kysely, or any other that is wrapped in sqlSession().',
  );
}
