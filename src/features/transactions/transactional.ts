import type { ClientSession } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { NOT_TAKEN } from '../../core/handler-errors.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Feature, Run } from '../../engine/feature.js';
import { ACK } from '../../engine/outcome.js';
import type { DeliveryContext } from '../../engine/route.js';
import { toSettlement } from '../../engine/settle/settlement.js';
import type { Requests } from '../../requests/requests.js';
import type { PitstopStorage, Transactions } from '../../storage/storage.js';

/** Time for a commit, between a transactional handler's timeout and the end of its lease. */
const COMMIT_TIME = 2_000;
/** A transactional handler times out this long before its database would end the transaction. */
const MARGIN = 10_000;

type Next = (context?: Partial<DeliveryContext>) => Promise<unknown>;

export function longestTimeout({ transactions }: PitstopStorage): number {
  return (transactions?.timeLimit ?? Infinity) - MARGIN;
}

/** Runs a transactional handler in a session, whose writes commit together with the ack. */
export class Transactional implements Feature {
  private readonly transactions: Transactions;

  /** The storage must be open. `handler` names one that needs this, for the error. */
  constructor(
    private readonly requests: Requests,
    handler: string,
  ) {
    const { transactions } = requests.storage;
    if (!transactions || transactions.obstacle) {
      const obstacle =
        transactions?.obstacle ??
        'this backend has no transactional handlers: they need a MongoDB replica set or PostgreSQL';
      throw new PitstopError('PITSTOP_SETUP', `${handler} is transactional, but ${obstacle}.`);
    }
    this.transactions = transactions;
  }

  async around(run: Run, next: Next): Promise<unknown> {
    const { delivery, route } = run;
    if (!route.transactional) return next();
    delivery.pinned = !this.transactions.renewable;
    try {
      const covered = !delivery.pinned || (await this.cover(delivery, route.timeout + COMMIT_TIME));
      delivery.committed = covered && (await this.transact(run, next));
    } finally {
      delivery.pinned = false;
      delivery.session = undefined;
    }
    // eslint-disable-next-line @typescript-eslint/only-throw-error
    if (!delivery.committed) throw NOT_TAKEN;
  }

  private transact({ delivery, over }: Run, next: Next): Promise<boolean> {
    // Rolls back the transaction of a handler that has not returned.
    let isOver = false;
    const cut = over.then(() => {
      isOver = true;
      throw new Error('Cut short.');
    });
    cut.catch(() => undefined);

    return this.transactions.run(delivery, async (session) => {
      if (isOver) await cut;
      delivery.ended = false;
      delivery.session = session;
      // What an earlier call stored has been rolled back.
      delivery.successor = undefined;
      await Promise.race([next({ session: session as ClientSession }), cut]);
      if (delivery.lost) delivery.signal.throwIfAborted();
      // Its own commit must not be taken for a lost lease.
      delivery.ended = true;
      // No other version can be there but the handler's own.
      return { ...toSettlement(delivery, ACK, this.requests.clock.now()), sameVersion: false };
    });
  }

  /** The lease cannot be renewed inside the transaction, so it must outlast it from the start. */
  private async cover(delivery: Delivery, length: number): Promise<boolean> {
    const leaseEnd = this.requests.clock.now() + length;
    if (delivery.leaseEnd >= leaseEnd) return true;
    const [held] = await this.requests.send((storage, deadline) =>
      storage.renew([delivery], leaseEnd, deadline),
    );
    if (held) delivery.leaseEnd = leaseEnd;
    return held === true;
  }
}
