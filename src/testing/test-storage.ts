import type { Amendment, Freed } from '../storage/extension.js';
import { inTransactionOf, type OpenInApp } from '../storage/handler-transaction.js';
import { MemoryStorage } from '../storage/memory/memory.storage.js';
import type { Put, PutResult, Settlement, Transactions, Work } from '../storage/storage.js';

/**
 * The tester's default backend. It is `MemoryStorage`, but ignores a `session` instead of refusing
 * it, so that an app that uses transactions can boot and run. It rolls nothing back.
 */
export class TestStorage extends MemoryStorage {
  readonly transactions: Transactions = transactionsOf(this);

  override put(puts: readonly Put[], now: number): Promise<PutResult[]> {
    return super.put(puts, now);
  }

  override amend(amendments: readonly Amendment[]): Promise<boolean[]> {
    return super.amend(amendments);
  }

  override remove(
    ids: readonly string[],
    _session?: unknown,
    _deadline?: unknown,
    freed?: Freed,
    now?: number,
  ): Promise<boolean[]> {
    return super.remove(ids, undefined, undefined, freed, now);
  }
}

/** With `transactions.run`, a handler gets the app's transaction, but the ack is no part of it. */
function transactionsOf(storage: MemoryStorage, openInApp?: OpenInApp): Transactions {
  const runAll = async (_leases: unknown, work: Work<Settlement[]>) => {
    let settlements: Settlement[] = [];
    const transact = async (session: unknown) => {
      settlements = await work(session);
      return true;
    };
    await (openInApp ? inTransactionOf(openInApp, transact) : transact(undefined));
    await storage.settle(settlements);
    return true;
  };
  return {
    obstacle: undefined,
    timeLimit: 60_000,
    run: (lease, work) => runAll([lease], async (session) => [await work(session)]),
    runAll,
    openedBy: (open) => transactionsOf(storage, open),
  };
}
