import type { Lease, Settlement, Transactions } from '../storage.js';
import { type MongoConnection } from './connection.js';
import { areCurrent, settleLeases } from './leases.js';
import { Messages } from './messages.js';
import { DURABLE } from './model.js';

export class MongoTransactions implements Transactions {
  /** MongoDB's default `transactionLifetimeLimitSeconds`. */
  readonly timeLimit = 60_000;

  constructor(private readonly connection: () => MongoConnection) {}

  get obstacle(): string | undefined {
    return this.connection().standalone
      ? 'this MongoDB server is standalone, and transactions need a replica set'
      : undefined;
  }

  run(lease: Lease, work: (session: unknown) => Promise<Settlement>): Promise<boolean> {
    return this.runAll([lease], async (session) => [await work(session)]);
  }

  /**
   * The record is read first and written last. Any change seen in between is the handler's own,
   * and one from outside fails the write, so a remove or a replace never waits for a handler.
   */
  async runAll(
    leases: readonly Lease[],
    work: (session: unknown) => Promise<Settlement[]>,
  ): Promise<boolean> {
    const connection = this.connection();
    const session = connection.client.startSession();
    // The app's limit for one operation would end the whole handler, which has a timeout of its own.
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
