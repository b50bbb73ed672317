import type { ClientBase } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { unchanged } from '../sql/conditions.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import type { Lease, Settlement, Transactions } from '../storage.js';
import type { Database } from './database.js';
import { selectTexts } from './fragments.js';
import { settleStatement } from './leases.js';
import { query } from './query.js';

/** The milliseconds allowed for each statement that Pitstop runs before and after the handler. */
const STATEMENT_TIMEOUT = 30_000;

/** Runs a transactional handler, and commits its writes together with its settlements. */
export class PostgresTransactions implements Transactions {
  readonly obstacle = undefined;
  readonly timeLimit = Infinity;
  readonly renewable = true;

  constructor(private readonly database: () => Database) {}

  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (session) => [await work(session)]);
  }

  /**
   * Locks the records only after `work` has finished, so that a remove or a replace never waits for
   * a handler.
   */
  runAll(
    leases: readonly Lease[],
    work: (session: unknown) => Promise<Settlement[]>,
  ): Promise<boolean> {
    const database = this.database();
    const tokens = leases.map(({ token }) => token);
    const selectUnchanged = sql`
      SELECT FROM ${database.tables.messages}
      WHERE ${unchanged(leases, selectTexts)} AND token IN (${selectTexts(tokens)}) ORDER BY id`;
    const holdsAllLeases = async (client: ClientBase, lock = NOTHING) =>
      (await queryWithTimeout(client, sql`${selectUnchanged} ${lock}`)).length === leases.length;

    return database.withHandlerClient(async (client) => {
      await queryWithTimeout(client, sql`BEGIN ISOLATION LEVEL READ COMMITTED`);
      const settlements = (await holdsAllLeases(client)) ? await work(client) : undefined;
      // If a record has changed as this transaction sees it, but not as a separate connection sees
      // it, then the handler itself made the change, and the transaction may still commit.
      const commits =
        settlements !== undefined &&
        ((await holdsAllLeases(client, sql`FOR UPDATE`)) ||
          (await database.withSeparateClient(holdsAllLeases)));
      if (commits && settlements.length > 0) {
        await queryWithTimeout(client, settleStatement(database, settlements));
      }
      await queryWithTimeout(client, commits ? sql`COMMIT` : sql`ROLLBACK`);
      return commits;
    });
  }
}

function queryWithTimeout(client: ClientBase, statement: Sql): Promise<unknown[]> {
  return new Countdown({ length: STATEMENT_TIMEOUT }).run(() => query(client, statement));
}
