import type { ClientSession } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { NOT_HANDLED } from '../../core/handler-errors.js';
import type { Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Middleware, Run } from '../../engine/pipeline.js';
import type { Requests } from '../../requests/requests.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Transactions } from '../../storage/storage.js';

/** The time left for the commit between a transactional handler's timeout and its lease's end. */
const COMMIT_TIME = 2_000;
/** A transactional handler times out this long before its database would end the transaction. */
const TIMEOUT_MARGIN = 10_000;

type Next = Parameters<Middleware>[1];

/** Returns the longest `timeout` that a transactional handler may have on this backend. */
export function longestTimeout({ transactions }: StorageAdapter): number {
  return (transactions?.timeLimit ?? Infinity) - TIMEOUT_MARGIN;
}

/** Runs a transactional handler in a session, whose writes commit together with the ack. */
export class Transactional {
  private readonly transactions: Transactions;

  /**
   * Throws if the backend cannot run `handlers`, the app's transactional handlers. The storage must
   * be open.
   */
  constructor(
    private readonly requests: Requests,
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
    const batchHandler = handlers.find(({ batch }) => batch);
    if (batchHandler && !transactions.runAll) {
      throw refusal(
        batchHandler.name,
        "this backend's transactions have no `runAll`, which a batch needs",
      );
    }
    this.transactions = transactions;
  }

  readonly middleware: Middleware = async (run, next) => {
    const { job, route } = run;
    const blocksRenewal = !this.transactions.renewable;
    let outcomes: Outcome[] | undefined;
    try {
      for (const delivery of job) delivery.beginTransaction(blocksRenewal);
      const isLeaseLongEnough =
        !blocksRenewal || (await this.extendLeases(job, route.timeout + COMMIT_TIME));
      if (isLeaseLongEnough) outcomes = await this.transact(run, next);
    } finally {
      for (const delivery of job) delivery.endTransaction();
    }
    // eslint-disable-next-line @typescript-eslint/only-throw-error
    if (!outcomes) throw NOT_HANDLED;
    return outcomes.map((outcome) =>
      outcome.kind === 'ack' ? { ...outcome, isWritten: true } : outcome,
    );
  };

  /** Returns the outcomes if the transaction has committed, and `undefined` if a lease was lost. */
  private async transact(run: Run, next: Next): Promise<Outcome[] | undefined> {
    const { job } = run;
    // This rejection rolls back the transaction of a handler that has not returned in time.
    let isOver = false;
    const cutShort = run.over.then(() => {
      isOver = true;
      throw new Error('Cut short.');
    });
    cutShort.catch(() => undefined);

    let outcomes: Outcome[] = [];
    const work = async (session: unknown) => {
      if (isOver) await cutShort;
      for (const delivery of job) delivery.enterSession(session);
      outcomes = await Promise.race([next({ session: session as ClientSession }), cutShort]);
      // eslint-disable-next-line @typescript-eslint/only-throw-error
      if (job.some(({ isLost }) => isLost)) throw NOT_HANDLED;
      return run.prepareCommit(outcomes, session);
    };
    const hasCommitted = run.route.batch
      ? await this.transactions.runAll!(job, work)
      : await this.transactions.run(job[0]!, async (session) => (await work(session))[0]!);
    return hasCommitted ? outcomes : undefined;
  }

  /**
   * Extends the job's leases to last at least `length`, for a backend that cannot renew a lease
   * during the transaction. Returns `false` if one of them is lost.
   */
  private async extendLeases(job: Job, length: number): Promise<boolean> {
    const leaseEnd = this.requests.clock.now() + length;
    const short = job.filter((delivery) => delivery.leaseEnd < leaseEnd);
    if (short.length === 0) return true;
    const held = await this.requests.send((storage, deadline) =>
      storage.renew(short, leaseEnd, deadline),
    );
    short.forEach((delivery, index) => {
      if (held[index]) delivery.renewed(leaseEnd);
    });
    return held.every(Boolean);
  }
}
