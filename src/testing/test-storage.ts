import type { Amendment, Freed } from '../storage/extension.js';
import { MemoryStorage } from '../storage/memory/memory.storage.js';
import type { Put, PutResult, Transactions } from '../storage/storage.js';

/**
 * The tester's default backend. It is `MemoryStorage`, but ignores a `session` instead of refusing
 * it, so that an app that uses transactions can boot and run. It rolls nothing back.
 */
export class TestStorage extends MemoryStorage {
  readonly transactions: Transactions = {
    obstacle: undefined,
    timeLimit: 60_000,
    run: async (_lease, work) => {
      await this.settle([await work(undefined)]);
      return true;
    },
    runAll: async (_leases, work) => {
      await this.settle(await work(undefined));
      return true;
    },
  };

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
  ): Promise<boolean[]> {
    return super.remove(ids, undefined, undefined, freed);
  }
}
