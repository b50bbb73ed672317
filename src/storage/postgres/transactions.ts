import type { ClientBase } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { unchanged } from '../sql/conditions.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import type { Lease, Settlement, Transactions } from '../storage.js';
import type { Database } from './database.js';
import { among } from './fragments.js';
import { settling } from './leases.js';
import { query } from './query.js';

/** For each of Pitstop's own statements around the handler. */
const STEP_TIME = 30_000;

export class PostgresTransactions implements Transactions {
  readonly obstacle = undefined;
  readonly timeLimit = Infinity;
  readonly renewable = true;

  constructor(private readonly database: () => Database) {}

  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (session) => [await work(session)]);
  }

  /** A record is locked only at the end, so a remove or a replace never waits for a handler. */
  runAll(
    leases: readonly Lease[],
    work: (session: unknown) => Promise<Settlement[]>,
  ): Promise<boolean> {
    const database = this.database();
    const tokens = leases.map(({ token }) => token);
    const current = sql`
      SELECT FROM ${database.tables.messages}
      WHERE ${unchanged(leases, among)} AND token IN (${among(tokens)}) ORDER BY id`;
    const findsAll = async (client: ClientBase, lock = NOTHING) =>
      (await step(client, sql`${current} ${lock}`)).length === leases.length;

    return database.lend(async (client) => {
      await step(client, sql`BEGIN ISOLATION LEVEL READ COMMITTED`);
      const settlements = (await findsAll(client)) && (await work(client));
      // A change that others cannot see yet is the handler's own.
      const commits =
        settlements &&
        ((await findsAll(client, sql`FOR UPDATE`)) || (await database.beside(findsAll)));
      if (commits && settlements.length > 0) await step(client, settling(database, settlements));
      await step(client, commits ? sql`COMMIT` : sql`ROLLBACK`);
      return commits;
    });
  }
}

function step(client: ClientBase, statement: Sql): Promise<unknown[]> {
  return new Countdown({ length: STEP_TIME }).run(() => query(client, statement));
}
