import type { mongo } from 'mongoose';
import { atMost } from '../../core/deadline.js';

/**
 * Keeps this process's new transactions off the collections during a trial of the lock, and for
 * the first moments of the index build that follows. If a long one got in, the build could not
 * commit until it had ended, and all writes would wait as long. The delay is limited, because most
 * transactions end quickly and do no harm.
 */
export class TransactionGate {
  /** The transactions that have passed the gate. */
  private readonly passed = new WeakSet<object>();
  private reopens?: Promise<void>;

  constructor(private readonly maxDelay = 700) {}

  /** Closes the gate until `build` settles, or for `maxDelay` milliseconds if that is sooner. */
  closeDuring(build: Promise<unknown>): void {
    const reopens = atMost(this.maxDelay, Promise.allSettled([build])).then(() => {
      if (this.reopens === reopens) this.reopens = undefined;
    });
    this.reopens = reopens;
  }

  /**
   * Returns a promise if the session's next command must wait. A transaction that has passed before
   * never waits, because the build may be waiting for it.
   */
  pass(session: mongo.ClientSession): Promise<void> | undefined {
    if (!session.inTransaction()) return undefined;
    const transaction = transactionOf(session);
    if (this.passed.has(transaction)) return undefined;
    const admit = () => {
      this.passed.add(transaction);
    };
    if (this.reopens) return this.reopens.then(admit);
    admit();
    return undefined;
  }
}

/**
 * Returns the object that the driver creates for each transaction. The transaction's number would
 * not do, because the driver advances it only as it sends the first command.
 */
export function transactionOf(session: mongo.ClientSession): object {
  return (Reflect.get(session, 'transaction') as object | undefined) ?? session;
}
