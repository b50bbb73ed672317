import { claimRules } from './claim.rules.js';
import { extensionRules } from './extension.rules.js';
import { fidelityRules } from './fidelity.rules.js';
import { formatRules } from './format.rules.js';
import { historyRules } from './history.rules.js';
import { journalRules } from './journal.rules.js';
import { leaseRules } from './lease.rules.js';
import { lifecycleRules } from './lifecycle.rules.js';
import { limitRules } from './limit.rules.js';
import { markRules } from './mark.rules.js';
import { operationRules } from './operation.rules.js';
import { putRules } from './put.rules.js';
import { queryRules } from './query.rules.js';
import { raceRules } from './race.rules.js';
import { settleRules } from './settle.rules.js';
import { transactionRules } from './transaction.rules.js';
import { Trial, type Rules, type StorageFactory } from './trial.js';
import { watchRules } from './watch.rules.js';

export type { StorageFactory };

export interface ConformanceCase {
  /** The rule that it checks. */
  name: string;
  /** Rejects if the backend breaks the rule. */
  run: () => Promise<void>;
}

/** The functions of Jest or Vitest. */
export interface ConformanceRunner {
  describe: (name: string, body: () => void) => unknown;
  it: (name: string, run: () => Promise<void>, timeout: number) => unknown;
  /** For each case, in milliseconds. Default: 60,000. */
  timeout?: number;
}

const GROUPS: Record<string, Rules> = {
  'open and close': lifecycleRules,
  'put and remove': putRules,
  fidelity: fidelityRules,
  'claim and nextDue': claimRules,
  'renew and held': leaseRules,
  settle: settleRules,
  'newer formats': formatRules,
  'the extension': extensionRules,
  'journals and finer queries': journalRules,
  'marks that outlast removeMany': markRules,
  history: historyRules,
  queries: queryRules,
  operations: operationRules,
  'deadlines and exceptions': limitRules,
  races: raceRules,
  watch: watchRules,
  transactions: transactionRules,
};

/**
 * The rules of `PitstopStorage`, as tests of one backend. Declares them with `runner`, if there is
 * one, and returns them. Each case makes a store of its own, and closes the clients that it made.
 */
export function storageConformance(
  create: StorageFactory,
  runner?: ConformanceRunner,
): ConformanceCase[] {
  return Object.entries(GROUPS).flatMap(([group, rules]) => {
    const cases = Object.entries(rules).map(([name, rule]) => ({
      name,
      run: () => Trial.run(create, rule),
    }));
    runner?.describe(group, () => {
      for (const { name, run } of cases) runner.it(name, run, runner.timeout ?? 60_000);
    });
    return cases.map(({ name, run }) => ({ name: `${group}: ${name}`, run }));
  });
}
