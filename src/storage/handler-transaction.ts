// What the built-in backends know of a transactional handler's transaction, beyond the contract.
import { PitstopError } from '../core/errors.js';
import { UnrecoverableError } from '../core/handler-errors.js';

/** Opens a transaction of the app, and commits it once `work` has resolved. */
export type OpenInApp = (work: (transaction: object) => Promise<void>) => unknown;

/** Lets Pitstop tell a backend how the handler has ended, before anything else is written. */
export interface HandlerTransaction {
  /** Rejects with `EndedByHandler` if the handler has committed or rolled back the transaction. */
  afterReturn(): Promise<void>;
  /** Like `afterReturn`, for a handler that threw. It rejects with no other error. */
  afterThrow(): Promise<void>;
  /**
   * Whether the transaction saw a change to one of the leased records, as of `afterReturn`. It is
   * present only if the handler's own calls do not tell, as when a savepoint can undo one of them.
   */
  sawChange?(): boolean;
  /**
   * Makes every further statement of the transaction fail. It is present only if a handler that
   * outlasts the transaction could go on to write outside it. It never rejects.
   */
  disable?(): Promise<void>;
}

/** The writes of such a handler may have committed without the ack, so it must not run again. */
export class EndedByHandler extends UnrecoverableError {
  constructor() {
    super(
      "The handler has committed or rolled back Pitstop's transaction itself, so its writes may " +
        'have taken effect without the ack, and it is not run again. Do not end the transaction of ' +
        '`context.session`, or begin another on it. To use an ORM there, set `transactions.run`.',
    );
  }
}

/**
 * Runs `transact` in the transaction that `open` begins, through an ORM or a driver. That commits
 * if `transact` returns `true`, and is otherwise rolled back. Returns whether it has committed.
 */
export async function inTransactionOf(
  open: OpenInApp,
  transact: (transaction: unknown) => Promise<boolean>,
): Promise<boolean> {
  let latestTry: Promise<boolean> | undefined;
  const work = async (transaction: unknown) => {
    if (!transaction) throw misuse('gave `work` no transaction');
    latestTry = transact(transaction);
    // An ORM rolls its transaction back only for an error.
    if (!(await latestTry)) throw new Error('The lease is lost, so the transaction rolls back.');
  };
  try {
    await open(work);
  } catch (error) {
    // An error of `transact` comes first, because an ORM may wrap it, or fail in its rollback too.
    if ((await latestTry) === false) return false;
    throw error;
  }
  if (!latestTry) throw misuse('ended without calling `work`');
  return latestTry;
}

function misuse(problem: string): PitstopError {
  return new PitstopError(
    'PITSTOP_SETUP',
    `\`transactions.run\` ${problem}. Write it as in (work) => db.transaction((tx) => work(tx)).`,
  );
}
