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
type Work = (added: Partial<DeliveryContext>) => Promise<Run[]>;

export function longestTimeout({ transactions }: PitstopStorage): number {
  return (transactions?.timeLimit ?? Infinity) - MARGIN;
}

/** Runs a transactional handler in a session, whose writes commit together with the ack. */
export class Transactional implements Feature {
  private readonly transactions: Transactions;

  /** The storage must be open. `handlers` are those that need this. */
  constructor(
    private readonly requests: Requests,
    private readonly features: readonly Feature[],
    handlers: { name: string; batch?: object }[],
  ) {
    const { transactions } = requests.storage;
    const refusal = (name: string, obstacle: string) =>
      new PitstopError('PITSTOP_SETUP', `${name} is transactional, but ${obstacle}.`);
    if (!transactions || transactions.obstacle) {
      const obstacle =
        transactions?.obstacle ??
        'this backend has no transactional handlers: they need a MongoDB replica set or PostgreSQL';
      throw refusal(handlers[0]!.name, obstacle);
    }
    const ofBatches = handlers.find(({ batch }) => batch);
    if (ofBatches && !transactions.runAll) {
      throw refusal(
        ofBatches.name,
        "this backend's transactions have no `runAll`, which a batch needs",
      );
    }
    this.transactions = transactions;
  }

  around(run: Run, next: Next): Promise<unknown> {
    // A batch encloses its runs together.
    if (!run.route.transactional || run.route.batch) return next();
    return this.enclose([run], (added) => next(added).then(() => [run]));
  }

  /** Runs `work` in a session, and commits with it the acks of the runs that it gives. */
  readonly enclose = async (runs: Run[], work: Work): Promise<void> => {
    const deliveries = runs.map(({ delivery }) => delivery);
    const pinned = !this.transactions.renewable;
    let acked: Run[] | undefined;
    try {
      for (const delivery of deliveries) delivery.pinned = pinned;
      const covered =
        !pinned || (await this.cover(deliveries, runs[0]!.route.timeout + COMMIT_TIME));
      acked = covered ? await this.transact(runs, work) : undefined;
    } finally {
      for (const delivery of deliveries)
        Object.assign(delivery, { pinned: false, session: undefined });
    }
    // eslint-disable-next-line @typescript-eslint/only-throw-error
    if (!acked) throw NOT_TAKEN;
    for (const { delivery } of acked) delivery.committed = true;
  };

  /** Gives nothing if a lease was lost. */
  private async transact(runs: Run[], work: Work): Promise<Run[] | undefined> {
    // Rolls back the transaction of a handler that has not returned.
    let isOver = false;
    const cut = runs[0]!.over.then(() => {
      isOver = true;
      throw new Error('Cut short.');
    });
    cut.catch(() => undefined);

    const deliveries = runs.map(({ delivery }) => delivery);
    let acked: Run[] = [];
    const inSession = async (session: unknown) => {
      if (isOver) await cut;
      // What an earlier call stored has been rolled back.
      for (const delivery of deliveries)
        Object.assign(delivery, { ended: false, session, successor: undefined });
      acked = await Promise.race([work({ session: session as ClientSession }), cut]);
      // eslint-disable-next-line @typescript-eslint/only-throw-error
      if (deliveries.some(({ lost }) => lost)) throw NOT_TAKEN;
      const endings = acked.map(({ delivery }) => {
        // Its own commit must not be taken for a lost lease.
        delivery.ended = true;
        // No other version can be there but the handler's own.
        const settlement = {
          ...toSettlement(delivery, ACK, this.requests.clock.now()),
          sameVersion: false,
        };
        return { delivery, outcome: ACK, settlement };
      });
      for (const feature of this.features) await feature.beforeCommit?.(endings, session);
      return endings.map(({ settlement }) => settlement);
    };
    const committed = runs[0]!.route.batch
      ? await this.transactions.runAll!(deliveries, inSession)
      : await this.transactions.run(
          deliveries[0]!,
          async (session) => (await inSession(session))[0]!,
        );
    return committed ? acked : undefined;
  }

  /** The lease cannot be renewed inside the transaction, so it must outlast it from the start. */
  private async cover(deliveries: Delivery[], length: number): Promise<boolean> {
    const leaseEnd = this.requests.clock.now() + length;
    const short = deliveries.filter((delivery) => delivery.leaseEnd < leaseEnd);
    if (short.length === 0) return true;
    const held = await this.requests.send((storage, deadline) =>
      storage.renew(short, leaseEnd, deadline),
    );
    short.forEach((delivery, index) => held[index] && (delivery.leaseEnd = leaseEnd));
    return held.every(Boolean);
  }
}
