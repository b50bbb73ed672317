import type { ClientBase } from 'pg';
import { Countdown } from '../../core/deadline.js';
import { sql, type Sql } from '../sql/sql.js';
import type { Lease, Settlement, Transactions } from '../storage.js';
import type { Database } from './database.js';
import { settling } from './leases.js';
import { query } from './query.js';

/** For each of Pitstop's own statements around the handler. */
const STEP_TIME = 30_000;

export class PostgresTransactions implements Transactions {
  readonly obstacle = undefined;
  readonly timeLimit = Infinity;
  readonly renewable = true;

  constructor(private readonly database: () => Database) {}

  /** The record is locked only at the end, so a remove or a replace never waits for a handler. */
  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean> {
    const database = this.database();
    const current = sql`
      SELECT FROM ${database.tables.messages}
      WHERE id = ${lease.id} AND token = ${lease.token} AND version = ${lease.version}`;

    return database.lend(async (client) => {
      await step(client, sql`BEGIN ISOLATION LEVEL READ COMMITTED`);
      const settlement = (await finds(client, current)) && (await work(client));
      const commits =
        settlement &&
        ((await finds(client, sql`${current} FOR UPDATE`)) ||
          (await findsOutside(database, current)));
      if (commits) await step(client, settling(database, [settlement]));
      await step(client, commits ? sql`COMMIT` : sql`ROLLBACK`);
      return commits;
    });
  }
}

/** A change that others cannot see yet is the handler's own. */
function findsOutside(database: Database, statement: Sql): Promise<boolean> {
  return database.beside((client) => finds(client, statement));
}

async function finds(client: ClientBase, statement: Sql): Promise<boolean> {
  return (await step(client, statement)).length > 0;
}

function step(client: ClientBase, statement: Sql): Promise<unknown[]> {
  return new Countdown({ length: STEP_TIME }).run(() => query(client, statement));
}
