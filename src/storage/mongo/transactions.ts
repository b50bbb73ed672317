import type { Lease, Settlement, Transactions } from '../storage.js';
import type { ConnectionState } from './connection-state.js';
import { areCurrent, settleLeases } from './leases.js';
import { Messages } from './messages.js';
import { DURABLE } from './model.js';

/** Runs a transactional handler, and commits its writes together with its settlements. */
export class MongoTransactions implements Transactions {
  /** MongoDB's default `transactionLifetimeLimitSeconds`. */
  readonly timeLimit = 60_000;

  constructor(private readonly connection: () => ConnectionState) {}

  get obstacle(): string | undefined {
    return this.connection().standalone
      ? 'this MongoDB server is standalone, and transactions need a replica set'
      : undefined;
  }

  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (session) => [await work(session)]);
  }

  /**
   * The records are read at the start of the transaction and written only at its end, so they are
   * not locked while the handler runs, and a remove or a replace never waits for a handler. Any
   * change that the transaction sees in between is the handler's own. A change from outside makes
   * the final write fail with a conflict.
   */
  async runAll(
    leases: readonly Lease[],
    work: (session: unknown) => Promise<Settlement[]>,
  ): Promise<boolean> {
    const connection = this.connection();
    const session = connection.client.startSession();
    // The app's `timeoutMS` is meant for one operation, but on a session it would limit the whole
    // handler, which has its own timeout.
    session.timeoutMS = undefined;
    const messages = new Messages(connection, undefined, session);
    try {
      return await session.withTransaction(
        async () => {
          if (!(await areCurrent(messages, leases))) return false;
          await settleLeases(messages, await work(session));
          return true;
        },
        { ...DURABLE, readConcern: { level: 'snapshot' } },
      );
    } finally {
      await session.endSession();
    }
  }
}
