// How the classes of this folder work together.
//
// A handler with `steps: true` is called again from its first line after each wait, retry or crash.
// The message's journal lets such a call take the same path as the earlier ones. For each delivery,
// the middleware in `Steps` creates a `LeasedJournal`, which writes entries in order under the
// lease. The shared `JournalWriter` batches the writes of all deliveries.
//
// `call/` has an ordinary call of the handler. `StepRunner` and `Waits` implement the methods of
// its context, `StepFailures` decides which failures are recorded, and `StepExecution` decides when
// the call is over. If the message must wait, `Suspender` ends its lease with one write.
//
// `undo/` has the end of a message that is cancelled (`Cancellation`) or is about to die
// (`UndoTrigger`). Its deliveries from then on are each an `UndoRun`.
//
// `children/` stores the children of a parent (`ChildWriter`), and reports each child's end
// (`ChildEndings`) or removal (`FamilyRemoval`). Two start guards repair what a crash leaves
// behind: `OrphanGuard` drops a child for which no parent waits, and `WaitingParents` finds
// children that ended without a report.
//
// `Notices`, `ChildReporter` and `Cancellation` write to a journal without its lease.
import { setImmediate } from 'node:timers/promises';
import type { PitstopEvents } from '../../core/events.js';
import { UnrecoverableError } from '../../core/handler-errors.js';
import type { Warn } from '../../core/warnings.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Middleware, Run } from '../../engine/pipeline.js';
import type { Removals } from '../../producer/removals.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { isEnding } from '../../storage/journal.js';
import { unreadable, type MessageRecord } from '../../storage/record.js';
import { StepExecution } from './call/step-execution.js';
import { stepMethodsOf, type StepMethods } from './call/step-methods.js';
import { ChildCanceller } from './children/child-canceller.js';
import type { ChildReporter } from './children/child-reporter.js';
import type { ChildWriter } from './children/child-writer.js';
import { WaitingParents } from './children/waiting-parents.js';
import { JournalWriter, LEASE_LOST } from './journal-writer.js';
import { LeasedJournal } from './leased-journal.js';
import { forgetIfRevived } from './revival.js';
import type { StepServices } from './step-services.js';
import { CancelPoller } from './undo/cancel-poller.js';
import type { Cancellation } from './undo/cancellation.js';
import { UndoRun } from './undo/undo-run.js';
import { UndoTrigger } from './undo/undo-trigger.js';
import { whyStepsCannotRun } from './unsupported-messages.js';

export interface StepsDependencies {
  requests: Requests;
  callLimiter: CallLimiter;
  events: PitstopEvents;
  removals: Removals;
  reporter: ChildReporter;
  childWriter: ChildWriter;
  cancellation: Cancellation;
  maxSize: number;
  warn: Warn;
}

type CallHandler = (methods: StepMethods) => Promise<Outcome[]>;

/** Provides the parts of the pipeline for the handlers that have `steps: true`. */
export class Steps {
  readonly waitingParents: WaitingParents;
  readonly undoTrigger: UndoTrigger;
  readonly cancellation: Cancellation;
  private readonly childCanceller: ChildCanceller;
  private readonly cancelPoller: CancelPoller;
  private readonly services: StepServices;
  /** The deliveries that are under way. Each counts as busy until its call has begun. */
  private readonly active = new Map<Run, { readonly isBusy: boolean }>();

  constructor(private readonly dependencies: StepsDependencies) {
    const { requests, events, reporter, cancellation, maxSize, warn } = dependencies;
    this.waitingParents = new WaitingParents(requests, reporter);
    this.undoTrigger = new UndoTrigger(requests);
    this.cancellation = cancellation;
    this.childCanceller = new ChildCanceller(requests, cancellation, this.waitingParents);
    this.cancelPoller = new CancelPoller(requests);
    cancellation.onCancel = (id) => this.cancelPoller.changed(id);
    this.services = {
      clock: requests.clock,
      events,
      journalWriter: new JournalWriter(requests),
      maxSize,
      warn,
      isInTransaction: () => requests.storage.currentSession() !== undefined,
    };
  }

  /** Whether some delivery is waiting for Pitstop, and not for the app's code. */
  get isBusy(): boolean {
    const hasRequests = this.services.journalWriter.busy || this.cancelPoller.isChecking;
    return hasRequests || [...this.active.values()].some(({ isBusy }) => isBusy);
  }

  readonly middleware: Middleware = async (run, next) => {
    const delivery = run.job[0]!;
    const { record } = delivery;
    refuseUnsupported(record);
    // Steps need the extension. `extend` adds its columns and indexes to the store on first use,
    // and throws an error that names the feature if the backend has no extension.
    await this.dependencies.callLimiter.extend('`steps`');
    // `run.over` resolves when the engine stops waiting for the handler: it has ended, has timed
    // out or was abandoned at shutdown.
    this.active.set(run, { isBusy: true });
    void run.over.then(() => this.active.delete(run));
    const { journalWriter, clock } = this.services;
    const isWanted = () => this.active.has(run) && !delivery.isLost;
    const journal = new LeasedJournal(delivery, journalWriter, clock, isWanted);
    try {
      await this.prepareJournal(journal, record);
      const callHandler: CallHandler = (methods) => next(methods);
      if (!this.active.has(run)) return [];
      if (!isEnding(record.summary)) return await this.callSteps(run, journal, callHandler);
      const undoRun = new UndoRun(run, journal, this.services, this.childCanceller);
      this.active.set(run, undoRun);
      return [await undoRun.run(callHandler)];
    } catch (error) {
      if (error === LEASE_LOST) delivery.abort(LEASE_LOST);
      if (delivery.aborted) await this.removeChildrenIfGone(record);
      throw error;
    }
  };

  private async prepareJournal(journal: LeasedJournal, record: MessageRecord): Promise<void> {
    // A message that has no summary gets one. That turns a `plain` message into an `extended` one,
    // which 0.1.0, knowing nothing of steps, leaves alone. A message whose handler has returned is
    // here because its ack was lost, and it may be cancelled again until this call has returned.
    await journal.compareAndWrite(() =>
      !record.summary || record.summary.hasReturned
        ? { summary: { hasReturned: undefined } }
        : undefined,
    );
    await forgetIfRevived(journal, record, this.services.clock.now());
  }

  private async callSteps(run: Run, journal: LeasedJournal, callHandler: CallHandler) {
    const execution = new StepExecution(run.job[0]!, journal, this.services);
    this.active.set(run, execution);
    this.cancelPoller.add(execution);
    void run.over.then(() => {
      execution.close();
      this.cancelPoller.delete(execution);
    });
    const methods = stepMethodsOf(execution, this.dependencies.childWriter);
    const outcomes = await execution.run(() => callHandler(methods));
    // Let the interceptors return what they have borrowed before the slot goes to another message.
    if (execution.method.isCutShort) await setImmediate();
    return outcomes;
  }

  /**
   * A `remove` or a replace of a message may have looked for its children before its running call
   * had stored them, so that call removes them too.
   */
  private async removeChildrenIfGone({ id, topic, version, summary }: MessageRecord) {
    if (!summary?.hasChildren) return;
    const { requests, removals } = this.dependencies;
    const isGone = await requests
      .send(
        async (storage, deadline) => (await storage.getBrief(id, deadline))?.version !== version,
      )
      .catch(() => false);
    if (isGone) await removals.runEffects([{ topic, childrenOf: version }]);
  }
}

/** Makes the message dead if it cannot have steps, or if its stored journal is damaged. */
function refuseUnsupported(record: MessageRecord): void {
  const problem = whyStepsCannotRun(record);
  if (problem) throw new UnrecoverableError(problem);
  const { journal = [] } = record;
  if (!Array.isArray(journal) || !journal.every((entry) => typeof entry?.name === 'string')) {
    throw new UnrecoverableError(unreadable('its steps are not as Pitstop writes them.'));
  }
}
