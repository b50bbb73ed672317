import { Countdown } from '../../core/deadline.js';
import {
  EndedByHandler,
  inTransactionOf,
  type HandlerTransaction,
  type OpenInApp,
} from '../handler-transaction.js';
import { unchanged } from '../sql/conditions.js';
import { NOTHING, sql, type Sql } from '../sql/sql.js';
import type { Lease, Settlement, Transactions, Work } from '../storage.js';
import type { Database } from './database.js';
import { selectTexts } from './fragments.js';
import { settleStatement } from './leases.js';
import type { DatabaseIdentity } from './orm/database-identity.js';
import { NoOpenTransaction } from './orm/orm-session.js';
import { asClient, query, type Session } from './query.js';

/** The milliseconds allowed for each statement that Pitstop runs before and after the handler. */
const STATEMENT_TIMEOUT = 30_000;
/** A handler that has thrown may have left a slow query running, which must not delay its nack. */
const AFTER_THROW_TIMEOUT = 5_000;

/** This tells one transaction of a connection from the next, and unlike an id it costs nothing. */
const BEGAN_AT = sql`(extract(epoch FROM transaction_timestamp()) * 1000000)::bigint AS began_at`;
/** This statement fails, which frees the transaction's locks and fails all later statements. */
const ABORT = sql`SELECT 'Pitstop ends the transaction of a handler that has run too long'::integer`;

const IN_FAILED_TRANSACTION = '25P02';
const CAUGHT_FAILURE =
  'A query of the handler has failed, and the handler has caught that error, but the current ' +
  'transaction is aborted by it. To go on after such an error, run the query in a savepoint.';

interface Check {
  began_at: number;
  /** How many of the leases are still held. */
  held?: number;
}

/** Runs a transactional handler, and commits its writes together with its settlements. */
export class PostgresTransactions implements Transactions {
  readonly obstacle = undefined;
  readonly timeLimit = Infinity;
  readonly renewable = true;

  constructor(
    private readonly database: () => Database,
    private readonly identity: DatabaseIdentity,
    private readonly openInApp?: OpenInApp,
  ) {}

  openedBy(open: OpenInApp): Transactions {
    return new PostgresTransactions(this.database, this.identity, open);
  }

  run(lease: Lease, work: Work<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (...args) => [await work(...args)]);
  }

  runAll(leases: readonly Lease[], work: Work<Settlement[]>): Promise<boolean> {
    if (this.openInApp) {
      return inTransactionOf(this.openInApp, async (given) => {
        const session = asClient(given, this.identity)!;
        const disable = async () => {
          await query(session, ABORT).catch(() => undefined);
        };
        return this.transact(session, leases, (checks) => work(given, { ...checks, disable }));
      });
    }
    return this.database().withHandlerClient(async (client) => {
      await queryWithTimeout(client, sql`BEGIN ISOLATION LEVEL READ COMMITTED`);
      const commits = await this.transact(client, leases, (checks) => work(client, checks));
      await queryWithTimeout(client, commits ? sql`COMMIT` : sql`ROLLBACK`);
      return commits;
    });
  }

  /**
   * Calls `work` in an open transaction, writes its settlements, and returns whether the
   * transaction may commit. It locks the records only after the handler has returned, so that a
   * remove or a replace never waits for a handler.
   */
  private async transact(
    session: Session,
    leases: readonly Lease[],
    work: (checks: HandlerTransaction) => Promise<Settlement[]>,
  ): Promise<boolean> {
    const database = this.database();
    const tokens = leases.map(({ token }) => token);
    const countHeld = (lock = NOTHING) => sql`
      SELECT ${BEGAN_AT}, count(*) AS held FROM (
        SELECT FROM ${database.tables.messages}
        WHERE ${unchanged(leases, selectTexts)} AND token IN (${selectTexts(tokens)})
        ORDER BY id ${lock}
      ) AS unchanged`;
    const holdsAll = ({ held }: Check) => held === leases.length;

    const [atStart] = await queryWithTimeout<Check>(session, countHeld());
    if (!holdsAll(atStart!)) return false;

    let atEnd: Check | undefined;
    const afterReturn = async () => {
      atEnd ??= await checkSameTransaction(session, countHeld(sql`FOR UPDATE`), atStart!);
    };
    const afterThrow = async () => {
      const statement = sql`SELECT ${BEGAN_AT}`;
      await checkSameTransaction(session, statement, atStart!, AFTER_THROW_TIMEOUT).catch(
        (error) => {
          if (error instanceof EndedByHandler) throw error;
        },
      );
    };
    const settlements = await work({ afterReturn, afterThrow, sawChange: () => !holdsAll(atEnd!) });
    await afterReturn();

    // If a record has changed as this transaction sees it, but not as a separate connection sees
    // it, then the handler itself made the change, and the transaction may still commit.
    if (!holdsAll(atEnd!)) {
      const [outside] = await database.withSeparateClient((client) =>
        queryWithTimeout<Check>(client, countHeld()),
      );
      if (!holdsAll(outside!)) return false;
    }
    if (settlements.length > 0) {
      await queryWithTimeout(session, settleStatement(database, settlements));
    }
    return true;
  }
}

/** Runs a statement that selects a `Check`, and throws unless it ran in the same transaction. */
async function checkSameTransaction(
  session: Session,
  statement: Sql,
  atStart: Check,
  timeout?: number,
): Promise<Check> {
  const [check] = await queryWithTimeout<Check>(session, statement, timeout).catch((error) => {
    if (error instanceof NoOpenTransaction) throw new EndedByHandler();
    throw isAborted(error) ? new Error(CAUGHT_FAILURE) : error;
  });
  if (check!.began_at !== atStart.began_at) throw new EndedByHandler();
  return check!;
}

/** Drizzle has the server's error as its `cause`, and Prisma has that error's code in its text. */
function isAborted(error: unknown): boolean {
  return [error, (Object(error) as Error).cause].some((each) => {
    const { code, message } = Object(each) as { code?: unknown; message?: unknown };
    return (
      code === IN_FAILED_TRANSACTION || String(message).includes(`\`${IN_FAILED_TRANSACTION}\``)
    );
  });
}

function queryWithTimeout<T>(session: Session, statement: Sql, length = STATEMENT_TIMEOUT) {
  return new Countdown({ length }).run(() => query<T>(session, statement));
}
