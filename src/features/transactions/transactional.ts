import type { ClientSession } from 'mongoose';
import { PitstopError } from '../../core/errors.js';
import { NOT_HANDLED } from '../../core/handler-errors.js';
import type { Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Middleware, Run } from '../../engine/pipeline.js';
import type { Requests } from '../../requests/requests.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import {
  EndedByHandler,
  type HandlerTransaction,
  type OpenInApp,
} from '../../storage/handler-transaction.js';
import type { Transactions } from '../../storage/storage.js';
import { LateHandlers } from './late-handlers.js';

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
  readonly lateHandlers = new LateHandlers();
  private readonly transactions: Transactions;

  /**
   * Throws if the backend cannot run `handlers`, the app's transactional handlers. The storage must
   * be open. `openInApp` is the option `transactions.run`.
   */
  constructor(
    private readonly requests: Requests,
    handlers: { name: string; batch?: object }[],
    openInApp?: OpenInApp,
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
    if (openInApp && !transactions.openedBy) {
      throw refusal(handlers[0]!.name, 'this backend cannot use `transactions.run`. Leave it out');
    }
    this.transactions = openInApp ? transactions.openedBy!(openInApp) : transactions;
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
    } catch (error) {
      // This is not rethrown, because the throw of an aborted handler gives its message back.
      if (error instanceof EndedByHandler) return job.map(() => ({ kind: 'dead', error }));
      throw error;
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
    const work = async (session: unknown, transaction?: HandlerTransaction) => {
      if (isOver) await cutShort;
      for (const delivery of job) delivery.enterSession(session);
      const handling = next({ session: session as ClientSession });
      try {
        outcomes = await Promise.race([handling, cutShort]);
      } catch (error) {
        if (!isOver) {
          await transaction?.afterThrow();
        } else if (transaction?.disable) {
          void transaction.disable();
          await this.lateHandlers.waitFor(handling);
        }
        throw error;
      }
      await transaction?.afterReturn();
      if (transaction?.sawChange) await this.findSuccessors(job, session, transaction.sawChange());
      // eslint-disable-next-line @typescript-eslint/only-throw-error
      if (job.some(({ isLost }) => isLost)) throw NOT_HANDLED;
      return run.prepareCommit(outcomes, session);
    };
    const hasCommitted = run.route.batch
      ? await this.transactions.runAll!(job, work)
      : await this.transactions.run(job[0]!, async (...args) => (await work(...args))[0]!);
    return hasCommitted ? outcomes : undefined;
  }

  /**
   * Asks the transaction what has become of each schedule of the job. The handler may have edited
   * one through another object of the same transaction, or in a savepoint that it rolled back. An
   * ack that named the wrong version would leave the occurrence due, and it would run again.
   */
  private async findSuccessors(job: Job, session: unknown, sawChange: boolean): Promise<void> {
    for (const delivery of job.filter(({ record }) => record.schedule)) {
      const { id, version } = delivery;
      const stored = sawChange ? await this.requests.storage.get(id, undefined, session) : null;
      delivery.replacedBy(stored && stored.version !== version ? stored : undefined);
    }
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
