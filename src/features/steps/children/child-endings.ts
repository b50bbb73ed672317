import type { Deadline } from '../../../core/deadline.js';
import { toFailure } from '../../../core/failure.js';
import { sizeOf } from '../../../core/message/bson.js';
import { toValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import { NEVER } from '../../../core/schedule/schedule.js';
import { withoutUndefined } from '../../../core/terms/terms.js';
import { UnfinishedBatch } from '../../../core/unfinished-batch.js';
import type { Warn } from '../../../core/warnings.js';
import { failureOf, isWritten } from '../../../engine/outcome.js';
import type { CommitHook, Ending, OutcomeRule, Scope } from '../../../engine/pipeline.js';
import { progressOf } from '../../../engine/settle/settlement.js';
import { toAmendment } from '../../../producer/journal.js';
import type { Removals } from '../../../producer/removals.js';
import type { Requests } from '../../../requests/requests.js';
import { Format, isKeyed } from '../../../storage/formats.js';
import { endOf, entriesOf } from '../../../storage/journal.js';
import { mapInParallel } from '../../../storage/parallel.js';
import type { MessageRecord } from '../../../storage/record.js';
import type { Settlement } from '../../../storage/storage.js';
import { committedEndOf, type ChildReporter, type ChildEnd } from './child-reporter.js';
import { DROP, parentOf } from './orphan-guard.js';

/**
 * A child whose transaction has committed can be claimed again after this many milliseconds, in
 * case its process died before it reported to the parent.
 */
const REPORT_TIME = 1_000;

/**
 * Reports the end of each child to its parent, in whichever process runs the child. A child reports
 * before its outcome is written, so that a crash can repeat the report but never lose it.
 *
 * A transactional child cannot report in its transaction, because the transactions of siblings
 * would conflict on their parent. It commits its end to its own journal instead, and stays stored.
 * Straight after the commit, this process reports that end and deletes the child. If the process
 * dies first, a later claim of the child makes the report (see `OrphanGuard`).
 */
export class ChildEndings implements OutcomeRule, CommitHook {
  constructor(
    private readonly requests: Requests,
    private readonly reporter: ChildReporter,
    private readonly removals: Removals,
    private readonly maxSize: number,
    private readonly warn: Warn,
  ) {}

  /** Keeps a transactional child stored after its ack, so that its end can still be reported. */
  settlement(ending: Ending, now: number): Settlement {
    const { delivery, settlement } = ending;
    if (!isCommittedChild(ending)) return settlement;
    const progress = { ...progressOf(delivery.record), visibleAt: now + REPORT_TIME };
    return { ...settlement, progress };
  }

  before(endings: readonly Ending[], { deadline, session }: Scope): Promise<void> | undefined {
    const children = endings.filter(({ delivery }) => parentOf(delivery.record));
    if (children.length === 0) return undefined;
    // Only a request in a transaction has no deadline.
    if (!deadline) return this.writeEndsToOwnJournals(children, session);
    const ended = children.filter(isFinal);
    return ended.length > 0 ? this.reportEnds(ended, deadline) : undefined;
  }

  after(ending: Ending): Promise<void> | undefined {
    if (isCommittedChild(ending)) return this.reportCommitted(ending);
    const { record } = ending.delivery;
    if (parentOf(record) && isDeath(ending)) return this.unlink(record);
    if (!leavesChildren(ending)) return undefined;
    return this.removals.runEffects([{ topic: record.topic, childrenOf: record.version }]);
  }

  private async writeEndsToOwnJournals(endings: Ending[], session: unknown): Promise<void> {
    const { storage, clock } = this.requests;
    const amendments = endings.map((ending) => {
      const { record } = ending.delivery;
      const { parent, ...end } = this.toChildEnd(ending);
      const { name, index } = parent;
      const { set, ...amendment } = toAmendment(record, [
        { kind: 'child', name, index, at: clock.now(), ...end },
      ]);
      // If this process dies before it reports, the child must be claimed again. A `lined` message
      // is leased only through its key's turn, which may be deleted after this ack. So a child with
      // a key becomes an arrival, for which a claim stores a new turn.
      const format = isKeyed(record) ? Format.arrived : set.format;
      const summary = { ...set.summary!, hasEnded: true };
      return { ...amendment, seen: undefined, set: { format, summary } };
    });
    await storage.amend(amendments, session);
  }

  private async reportCommitted(ending: Ending): Promise<void> {
    if (!(await this.reporter.reportSoon(this.toChildEnd(ending)))) return;
    await this.removals.discard(ending.delivery.id);
  }

  /** Reports the ends of those children whose leases this process still holds. */
  private async reportEnds(endings: Ending[], deadline: Deadline): Promise<void> {
    const { storage } = this.requests;
    const held = await storage.held(
      endings.map(({ delivery }) => delivery),
      deadline,
    );
    const stillLeased = endings.filter((_, index) => held[index]);
    // A dropped child is an orphan and has nothing to report, unless it has committed an end.
    const toReport = stillLeased.filter(
      ({ delivery, outcome }) => outcome !== DROP || delivery.record.summary?.hasEnded,
    );
    // A death is noted on the child before the parent hears of it. If this process then crashes,
    // `OrphanGuard` makes the child dead, where it would otherwise run again and might succeed.
    const marked = await mapInParallel(stillLeased.filter(isDeath), (ending) => {
      const { record } = ending.delivery;
      const terms = { ...record.terms, death: this.toChildEnd(ending).error ?? '' };
      return storage.mark([record], { from: 0, to: NEVER, set: { terms } }, deadline);
    });
    // `mark` skips a locked record. The settler then tries this hook again.
    if (marked.includes(0)) throw new UnfinishedBatch('locked');
    await this.reporter.report(
      toReport.map((ending) => this.toChildEnd(ending)),
      { deadline },
    );
  }

  /**
   * Removes a dead child's link to its parent, so that it can be retried when the parent is gone.
   */
  private async unlink(record: MessageRecord): Promise<void> {
    const { requests } = this;
    const terms =
      withoutUndefined({ ...record.terms, parent: undefined, death: undefined }) ?? null;
    try {
      await requests.send((storage, deadline) =>
        storage.mark([record], { from: 0, to: NEVER, set: { terms } }, deadline),
      );
    } catch (error) {
      requests.storageHealth.emitError('unlink a dead child from its parent', error);
    }
  }

  private toChildEnd({ delivery: { record }, outcome }: Ending): ChildEnd {
    const parent = parentOf(record)!;
    if (outcome === DROP) return committedEndOf(record, parent);
    if (outcome.kind === 'ack') {
      return { parent, outcome: 'acked', ...this.resultOf(outcome.result, record.topic) };
    }
    if (outcome.kind === 'cancelled') return { parent, outcome: 'removed' };
    const failure = failureOf(outcome);
    const error = failure && { error: toFailure(failure.error, 0).message };
    return { parent, outcome: outcome.kind === 'expired' ? 'expired' : 'dead', ...error };
  }

  private resultOf(result: unknown, topic: string): Pick<ChildEnd, 'value' | 'overflowed'> {
    try {
      const value = toValue(result, Infinity, 'result');
      return sizeOf(value) > this.maxSize ? { overflowed: true } : value;
    } catch (error) {
      const reason = toFailure(error, 0).message;
      this.warn(`A child of topic ${show(topic)} gives its parent no result, as ${reason}`);
      return {};
    }
  }
}

function isDeath({ settlement: { progress } }: Ending): boolean {
  return progress !== null && progress.visibleAt >= NEVER;
}

function isCommittedChild({ delivery, outcome }: Ending): boolean {
  return outcome.kind === 'ack' && isWritten(outcome) && parentOf(delivery.record) !== undefined;
}

/** Whether the settlement deletes the message, or makes it dead. */
function isFinal(ending: Ending): boolean {
  return !ending.settlement.progress || isDeath(ending);
}

/**
 * Whether the settlement deletes a parent before all its children have ended, as happens when a
 * deploy removes the `children` call from the handler.
 */
function leavesChildren({ delivery: { record }, settlement }: Ending): boolean {
  if (!record.summary?.hasChildren || (settlement.progress && !settlement.leavesMark)) return false;
  return entriesOf(record, 'wait').some(
    (wait) => wait.children && endOf(record, wait).at === Infinity,
  );
}
