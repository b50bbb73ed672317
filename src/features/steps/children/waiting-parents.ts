import type { Deadline } from '../../../core/deadline.js';
import { NEVER } from '../../../core/schedule/schedule.js';
import type { Parent } from '../../../core/terms/terms.js';
import type { Delivery } from '../../../engine/delivery.js';
import type { Outcome } from '../../../engine/outcome.js';
import type { StartGuard } from '../../../engine/pipeline.js';
import { toAmendment, childPrefixOf } from '../../../producer/journal.js';
import { LOCK_WAIT } from '../../../requests/lane.js';
import type { Requests } from '../../../requests/requests.js';
import type { Outline } from '../../../storage/extension.js';
import {
  endOf,
  hasBeenSuspended,
  isEnding,
  openWaitOf,
  type WaitEntry,
} from '../../../storage/journal.js';
import { mapInParallel } from '../../../storage/parallel.js';
import { Standing, type MessageRecord } from '../../../storage/record.js';
import { delayedStepsOf } from '../../../storage/step-states.js';
import { withTally } from './child-tally.js';
import { endedChildrenOf, nextChildCheckAt } from './child-writer.js';
import { committedEndOf, type ChildReporter, type ChildEnd } from './child-reporter.js';

/** How long a parent is put off when the check of its children has failed. */
const RETRY_AFTER = 1_000;

/**
 * A parent that waits for children falls due at intervals. This guard then checks for children that
 * have ended without a report, and reports for them. If some children have still not ended, the
 * parent goes back to waiting without a call of its handler.
 */
export class WaitingParents implements StartGuard {
  private readonly outcomes = new WeakMap<Delivery, Outcome>();

  constructor(
    private readonly requests: Requests,
    private readonly reporter: ChildReporter,
  ) {}

  load(claimed: readonly Delivery[]): Promise<void> | undefined {
    // Suspending sets `attempts` to 0 and a claim adds 1, so 1 means the first claim since the
    // parent was suspended. A higher count is a retry after a failure or a crash, which is left to
    // the handler.
    // A parent that is ending must run, to cancel its children. `ChildCanceller` checks them then.
    const parents = claimed.filter(
      ({ record }) =>
        record.attempts === 1 && !isEnding(record.summary) && pendingChildrenWaitOf(record),
    );
    if (parents.length === 0) return undefined;
    return mapInParallel(parents, (parent) => this.tryToCheckChildren(parent)).then(
      () => undefined,
    );
  }

  /** Returns how long after `dueAt` the wait ended, so that waiting does not count as lateness. */
  delayOf({ record, claimedAt }: Delivery): number {
    const { summary, dueAt } = record;
    if (!hasBeenSuspended(summary)) return 0;
    // `openWaitOf` returns the wait at which the last call stopped, whatever the message's state.
    // `currentWaitOf` would return nothing here, because a claimed message counts as running.
    const wait = openWaitOf(record);
    const end = Math.min(wait ? endOf(record, wait).at : Infinity, summary!.retryAt ?? Infinity);
    if (end === Infinity && !wait && !isEnding(summary)) return 0;
    return Math.min(end, claimedAt) - dueAt || 0;
  }

  check(delivery: Delivery): Outcome | undefined {
    return delivery.record.summary && this.outcomes.get(delivery);
  }

  /**
   * Reports for the children of `wait` that have ended without a report. Returns the indexes of
   * those that have not ended.
   */
  async reportMissingEnds(
    record: MessageRecord,
    { name, children }: WaitEntry,
    deadline: Deadline,
  ): Promise<number[]> {
    const { id, version } = record;
    const ended = endedChildrenOf(record, name);
    const prefix = childPrefixOf(version, name);
    const unreported = [...Array(children).keys()].filter((index) => !ended.has(index));
    const ids = unreported.map((index) => prefix + index);
    const found = await this.requests.storage.peek({ ids }, deadline);
    const byId = new Map(found.map((child) => [child.id, child]));
    const ends = await mapInParallel(unreported, (index) =>
      this.endOfChild(byId.get(prefix + index), { id, version, name, index }, deadline),
    );
    await this.reporter.report(
      ends.filter((end) => end !== undefined),
      { deadline },
    );
    return unreported.filter((_, position) => ends[position] === undefined);
  }

  private async tryToCheckChildren(parent: Delivery): Promise<void> {
    const { requests } = this;
    let outcome: Outcome | undefined;
    try {
      outcome = await requests.send((_, deadline) => this.checkChildren(parent, deadline), {
        lockWait: LOCK_WAIT.brief,
      });
    } catch {
      outcome = { kind: 'putOff', at: requests.clock.now() + RETRY_AFTER };
    }
    if (outcome) this.outcomes.set(parent, outcome);
  }

  /**
   * Reports the ends that are missing. If the parent must go on waiting, ends its lease and returns
   * its outcome. Returns `undefined` to let the handler run.
   */
  private async checkChildren(
    delivery: Delivery,
    deadline: Deadline,
  ): Promise<Outcome | undefined> {
    const { storage, clock } = this.requests;
    const { id, version, token, record } = delivery;
    await this.reportMissingEnds(record, pendingChildrenWaitOf(record)!, deadline);

    const stored = await storage.get(id, deadline);
    if (stored?.version !== version || stored.token !== token) return undefined;
    const { journal, summary, format } = stored;
    delivery.amended({ journal, summary, format });
    const wait = pendingChildrenWaitOf(record);
    const now = clock.now();
    // A step that is being retried beside the wait needs a call of the handler at its time.
    const retryAt = summary?.retryAt ?? Infinity;
    const isRetryDue =
      retryAt < Infinity && (retryAt <= now || delayedStepsOf(record, now).length === 0);
    if (!wait || isRetryDue || isEnding(summary)) return undefined;
    const at = Math.min(retryAt, nextChildCheckAt(wait, now));
    const { set, ...amendment } = toAmendment(stored, []);
    const tallied = withTally(set.summary!, stored, []);
    const waiting = { ...amendment, set: { ...set, summary: tallied, visibleAt: at, attempts: 0 } };
    const [answer] = await storage.amendBriefly([waiting], undefined, deadline);
    return answer!.status === 'applied' ? { kind: 'putOff', at, isWritten: true } : undefined;
  }

  /** Returns how a child with no report has ended, or `undefined` if it has not ended. */
  private async endOfChild(
    child: Outline | undefined,
    parent: Parent,
    deadline: Deadline,
  ): Promise<ChildEnd | undefined> {
    // A child reports before it is deleted, so one that is gone without a report was removed.
    if (!child) return { parent, outcome: 'removed' };
    // A child that Pitstop makes dead reports first. So this one was made dead by the backend, as
    // happens to a damaged record. That is what "set aside" means here, not `Standing.aside`.
    if (child.visibleAt >= NEVER) {
      return { parent, outcome: 'dead', error: 'The child was set aside.' };
    }
    const hasRun = child.attempts > 0 || child.standing === Standing.started;
    if (!hasRun || child.leaseEnd !== null) return undefined;
    const stored = await this.requests.storage.get(child.id, deadline);
    return stored?.summary?.hasEnded ? committedEndOf(stored, parent) : undefined;
  }
}

/** Returns the `children` wait that a record is in, if some of those children have not ended. */
function pendingChildrenWaitOf(record: MessageRecord): WaitEntry | undefined {
  const wait = record.summary?.hasChildren ? openWaitOf(record) : undefined;
  return wait?.children && endOf(record, wait).at === Infinity ? wait : undefined;
}
