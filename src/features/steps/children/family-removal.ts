import type { Deadline } from '../../../core/deadline.js';
import { Semaphore } from '../../../core/semaphore.js';
import { childPrefixOf } from '../../../producer/journal.js';
import type { RemovalListener, RemovalScope } from '../../../producer/removals.js';
import { LOCK_WAIT } from '../../../requests/lane.js';
import type { Requests } from '../../../requests/requests.js';
import { stateOf, type Ties } from '../../../storage/record.js';
import type { Position } from '../../../storage/storage.js';
import type { ChildReporter, ChildEnd } from './child-reporter.js';

const PAGE_SIZE = 200;
/**
 * Limits how many parents have their children removed at once, to leave connections for the app.
 */
const MAX_CONCURRENT_PARENTS = 4;

/**
 * Reports a removed child to its parent, and removes the children of a removed parent. Outside a
 * session, a failure here is repaired later: `OrphanGuard` drops the children that are left, and
 * `WaitingParents` finds a child that is missing.
 */
export class FamilyRemoval implements RemovalListener {
  private readonly semaphore = new Semaphore(MAX_CONCURRENT_PARENTS);

  constructor(
    private readonly requests: Requests,
    private readonly reporter: ChildReporter,
  ) {}

  async removed(gone: readonly Ties[], scope: RemovalScope): Promise<void> {
    const { session } = scope;
    // `hasEnded` marks a transactional child that committed, but may not have reported yet. Its
    // work is done, so it is reported as acked and not as removed. The report has no result,
    // because that was in the child's own journal, which the removal has deleted.
    const ends = gone.flatMap(({ parent, hasEnded }): ChildEnd[] =>
      parent ? [{ parent, outcome: hasEnded ? 'acked' : 'removed' }] : [],
    );
    const parents = gone.flatMap(({ childrenOf }) => childrenOf ?? []);
    if (session) {
      await this.reporter.report(ends, { session });
      for (const version of parents) await this.removeChildren(version, scope);
      return;
    }
    await Promise.all(ends.map((end) => this.reporter.reportSoon(end)));
    for (const version of parents) await this.semaphore.run(() => this.tryToRemove(version, scope));
  }

  private async tryToRemove(version: string, scope: RemovalScope): Promise<void> {
    const { requests } = this;
    try {
      await requests.send((_, deadline) => this.removeChildren(version, scope, deadline), {
        lockWait: LOCK_WAIT.longest,
      });
    } catch (error) {
      requests.storageHealth.emitError("remove a removed message's children", error);
    }
  }

  /** Removes the children of the parent that has this `version`. Dead children are kept. */
  private async removeChildren(version: string, scope: RemovalScope, deadline?: Deadline) {
    const { storage, clock } = this.requests;
    const idPrefix = childPrefixOf(version);
    let after: Position | undefined;
    for (;;) {
      const now = clock.now();
      const found = await storage.list({ idPrefix, after, limit: PAGE_SIZE }, now, deadline);
      const ids = found
        .filter((child) => child.terms?.parent && stateOf(child, now) !== 'dead')
        .map(({ id }) => id);
      if (ids.length > 0) await scope.remove(ids, deadline);
      if (found.length < PAGE_SIZE) return;
      after = found.at(-1);
      deadline?.progressed();
    }
  }
}
