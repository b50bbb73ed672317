import { briefRules } from './brief.rules.js';
import { cellRules } from './cell.rules.js';
import { claimRules } from './claim.rules.js';
import { extendedJournalRules } from './extended-journal.rules.js';
import { extensionRules } from './extension.rules.js';
import { fidelityRules } from './fidelity.rules.js';
import { finerCountRules } from './finer-count.rules.js';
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
import { resultRules } from './result.rules.js';
import { settleRules } from './settle.rules.js';
import { tagRules } from './tag.rules.js';
import { transactionRules } from './transaction.rules.js';
import {
  MissingCapability,
  Trial,
  type Capability,
  type Rule,
  type Rules,
  type StorageFactory,
} from './trial.js';
import { watchRules } from './watch.rules.js';

export type { StorageFactory };

/** The test of one rule of the contract. */
export interface ConformanceCase {
  /** The group and the rule, as `<group>: <rule>`. */
  name: string;
  /** Rejects if the backend breaks the rule. */
  run: () => Promise<void>;
}

/** The functions of a test runner such as Jest, Vitest or `node:test`, and the suite's options. */
export interface ConformanceRunner {
  describe: (name: string, body: () => void) => unknown;
  it: {
    (name: string, run: () => Promise<void>, timeout: number): unknown;
    /** Declares the rules of `unsupported` capabilities. Without it, they are not declared. */
    skip?: (name: string, run: () => Promise<void>) => unknown;
  };
  /** The time limit of each case, in milliseconds. Default: 60,000. */
  timeout?: number;
  /**
   * The optional parts of the contract that the backend lacks. Their rules are declared as skipped,
   * and a rule fails if it finds that any other part is missing. The suite cannot detect these
   * parts by itself, because Jest must know what to skip before any backend is opened.
   *
   * Default: no rule is skipped, and the rules of a missing part pass without checking anything.
   */
  unsupported?: readonly Capability[];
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
  'formats of extended journals': extendedJournalRules,
  'brief records': briefRules,
  'many cells at once': cellRules,
  'marks that outlast removeMany': markRules,
  'kept results': resultRules,
  tags: tagRules,
  history: historyRules,
  queries: queryRules,
  'finer counts': finerCountRules,
  operations: operationRules,
  'deadlines and exceptions': limitRules,
  races: raceRules,
  watch: watchRules,
  transactions: transactionRules,
};

/**
 * Returns the rules of `PitstopStorage` as test cases for one backend, and declares them with
 * `runner` if one is given. Each case creates a store of its own, and closes the clients that it
 * opened.
 */
export function storageConformance(
  create: StorageFactory,
  runner?: ConformanceRunner,
): ConformanceCase[] {
  const unsupported = runner?.unsupported;
  return Object.entries(GROUPS).flatMap(([group, rules]) => {
    const cases = Object.entries(rules).map(([name, rule]) => ({
      name,
      run: () => runRule(create, rule, unsupported),
      isSkipped: rule.needs?.some((capability) => unsupported?.includes(capability)),
    }));
    runner?.describe(group, () => {
      for (const { name, run, isSkipped } of cases) {
        if (isSkipped) runner.it.skip?.(name, run);
        else runner.it(name, run, runner.timeout ?? 60_000);
      }
    });
    return cases.map(({ name, run }) => ({ name: `${group}: ${name}`, run }));
  });
}

/** A missing capability fails the rule only if there is an `unsupported` list that omits it. */
async function runRule(
  create: StorageFactory,
  rule: Rule,
  unsupported: readonly Capability[] | undefined,
): Promise<void> {
  try {
    await Trial.run(create, rule);
  } catch (error) {
    if (!(error instanceof MissingCapability)) throw error;
    if (unsupported && !unsupported.includes(error.capability)) throw error;
  }
}
