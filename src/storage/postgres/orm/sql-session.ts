import { isFunction } from '../../../core/input/check.js';

/** This is a registered symbol, because an app may load both builds of this package. */
const RUN = Symbol.for('pitstop:sql-session');

/** Runs one statement, whose placeholders are `$1`, `$2` and so on, and gives its rows. */
export type RunSql = (text: string, values: string[]) => PromiseLike<readonly unknown[]>;

/**
 * Makes a `session` of any PostgreSQL transaction that can run raw SQL. Every value that `run` gets
 * is text, and so is the one column that it must give back.
 */
export function sqlSession(run: RunSql): object {
  isFunction(run, 'run');
  return { [RUN]: run };
}

/** Returns the function of a session that `sqlSession` has made, and otherwise `undefined`. */
export function runSqlOf(session: object): RunSql | undefined {
  return Object.hasOwn(session, RUN) ? (Reflect.get(session, RUN) as RunSql) : undefined;
}
