import type { ClientBase } from 'pg';
import { PitstopValidationError } from '../../core/errors.js';
import type { Hindrance } from '../../core/unfinished-batch.js';
import type { Sql } from '../sql/sql.js';

export const NO_RIGHT = '42501';

const PARSERS: Record<number, (text: string) => unknown> = {
  16: (text) => text === 't', // boolean
  17: parseBytes, // bytea
  20: Number, // bigint
  23: Number, // integer
  114: JSON.parse, // json
  1700: Number, // numeric
};

/** Given with each query, so that the parsers of the app's pool, or of all `pg`, do not apply. */
const TYPES = { getTypeParser: (oid: number) => PARSERS[oid] ?? String };

/** Statements go unnamed, so that they pass a pooler that hands out a connection for each one. */
export async function query<T>(client: ClientBase, statement: Sql): Promise<T[]> {
  const result = await client.query({ ...statement.render((n) => `$${n}`), types: TYPES });
  return result.rows as T[];
}

/** The SQLSTATE of an error that the server sent. */
export function sqlStateOf(error: unknown): string | undefined {
  const { severity, code } = error as { severity?: string; code?: string };
  return severity === undefined ? undefined : code;
}

export function isLockTimeout(error: unknown): boolean {
  return sqlStateOf(error) === '55P03';
}

/** Whether a row's own values were refused: by a type, a constraint, a view's check or a trigger. */
export function isRefusal(error: unknown): boolean {
  return /^(22|23|44|P0)/.test(sqlStateOf(error) ?? '');
}

/** A statement that the server failed was rolled back. One whose connection ended may not have been. */
export function hindranceOf(error: unknown): Hindrance {
  if (isLockTimeout(error)) return 'locked';
  return /^(08|57P)/.test(sqlStateOf(error) ?? '08') ? 'outage' : 'refused';
}

/** Goes by shape, as the app may have another copy of `pg`. */
export function asClient(session: unknown): ClientBase | undefined {
  if (session === undefined) return undefined;
  const isObject = typeof session === 'object' && session !== null;
  if (isObject && 'query' in session && 'connectionParameters' in session) {
    return session as unknown as ClientBase;
  }
  // The value is not shown: a pool or a connection may hold a password.
  throw new PitstopValidationError(
    'On PostgreSQL, "session" must be a pg client: the one from pool.connect() that runs your ' +
      'transaction, and not the pool itself.',
  );
}

/** Reads either setting of `bytea_output`. */
function parseBytes(text: string): Buffer {
  if (text.startsWith('\\x')) return Buffer.from(text.slice(2), 'hex');
  const unescaped = text.replace(/\\(\\|[0-7]{3})/g, (_, code: string) =>
    code === '\\' ? code : String.fromCharCode(parseInt(code, 8)),
  );
  return Buffer.from(unescaped, 'latin1');
}
