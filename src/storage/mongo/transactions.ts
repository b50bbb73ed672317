import type { mongo } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { EndedByHandler, inTransactionOf, type OpenInApp } from '../handler-transaction.js';
import type { Lease, Settlement, Transactions, Work } from '../storage.js';
import type { ConnectionState } from './connection-state.js';
import { areCurrent, settleLeases } from './leases.js';
import { Messages } from './messages.js';
import { DURABLE } from './model.js';
import { transactionOf } from './transaction-gate.js';

type Connection = ConnectionState & {
  checkSession(session: unknown): mongo.ClientSession | undefined;
};

/** Runs a transactional handler, and commits its writes together with its settlements. */
export class MongoTransactions implements Transactions {
  /** MongoDB's default `transactionLifetimeLimitSeconds`. */
  readonly timeLimit = 60_000;

  constructor(
    private readonly connection: () => Connection,
    private readonly openInApp?: OpenInApp,
  ) {}

  get obstacle(): string | undefined {
    return this.connection().standalone
      ? 'this MongoDB server is standalone, and transactions need a replica set'
      : undefined;
  }

  openedBy(open: OpenInApp): Transactions {
    return new MongoTransactions(this.connection, open);
  }

  run(lease: Lease, work: Work<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (...args) => [await work(...args)]);
  }

  /**
   * The records are read at the start of the transaction and written only at its end, so they are
   * not locked while the handler runs, and a remove or a replace never waits for a handler. Any
   * change that the transaction sees in between is the handler's own. A change from outside makes
   * the final write fail with a conflict.
   */
  async runAll(leases: readonly Lease[], work: Work<Settlement[]>): Promise<boolean> {
    const connection = this.connection();
    if (this.openInApp) {
      return inTransactionOf(this.openInApp, async (given) =>
        this.transact(connection.checkSession(given)!, leases, work),
      );
    }
    const session = connection.client.startSession();
    // The app's `timeoutMS` is meant for one operation, but on a session it would limit the whole
    // handler, which has its own timeout.
    session.timeoutMS = undefined;
    try {
      return await inTransactionOf(
        (run) => session.withTransaction(run, { ...DURABLE, readConcern: { level: 'snapshot' } }),
        () => this.transact(session, leases, work),
      );
    } finally {
      await session.endSession();
    }
  }

  private async transact(
    session: mongo.ClientSession,
    leases: readonly Lease[],
    work: Work<Settlement[]>,
  ): Promise<boolean> {
    if (!session.inTransaction()) {
      throw new PitstopError(
        'PITSTOP_SETUP',
        '`transactions.run` gave `work` a session that is in no transaction.',
      );
    }
    const messages = new Messages(this.connection(), undefined, session);
    if (!(await areCurrent(messages, leases))) return false;

    const isSameTransaction = watchTransaction(session);
    const check = async () => {
      if (!isSameTransaction()) throw new EndedByHandler();
    };
    await settleLeases(messages, await work(session, { afterReturn: check, afterThrow: check }));
    return true;
  }
}

/** Returns a function that tells whether the session is still in its present transaction. */
function watchTransaction(session: mongo.ClientSession): () => boolean {
  // The number of a new transaction shows only after its first request. The driver's object for it
  // is new at once, but is not public, so a later driver may leave only the number to go by.
  const transaction = transactionOf(session);
  const { txnNumber } = session.serverSession;
  return () =>
    session.inTransaction() &&
    transactionOf(session) === transaction &&
    session.serverSession.txnNumber === txnNumber;
}
