// How the classes of this folder work together.
//
// A handler with `steps: true` is called again from its first line after each wait, retry or crash.
// The message's journal lets such a call skip the steps and waits that have already finished.
//
// For each call, the middleware in `Steps` creates:
// - a `StepApi`, which implements `step`, `sleep`, `waitFor`, `children` and `progress`;
// - a `StepExecution`, which tracks those calls and decides when the handler's call is over. If the
//   handler is waiting, one write ends the lease and sets the time at which the message wakes;
// - a `LeasedJournal` (through the execution), which writes entries in order under the lease. The
//   shared `JournalWriter` batches the writes of all calls.
//
// Two classes write to a journal without its lease, both through `appendAndWake`: `Notices` adds
// the notices of `notify`, and `ChildReporter` adds the end of a child to its parent's journal.
//
// `ChildWriter` stores the children of a parent. `ChildEndings` has a child's end reported when it
// is settled, and `FamilyRemoval` handles the removal of a child or a parent. Two start guards
// repair what a crash leaves behind: `OrphanGuard` drops a child for which no parent waits, and
// `WaitingParents` finds children that ended without a report.
import { UnrecoverableError } from '../../core/handler-errors.js';
import type { Warn } from '../../core/warnings.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Middleware } from '../../engine/pipeline.js';
import type { Removals } from '../../producer/removals.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { unreadable, type MessageRecord } from '../../storage/record.js';
import type { ChildWriter } from './child-writer.js';
import type { ChildReporter } from './child-reporter.js';
import { StepExecution } from './step-execution.js';
import { whyStepsCannotRun } from './unsupported-messages.js';
import { JournalWriter } from './journal-writer.js';
import { StepApi } from './step-api.js';
import { WaitingParents } from './waiting-parents.js';

export interface StepsDependencies {
  requests: Requests;
  callLimiter: CallLimiter;
  removals: Removals;
  reporter: ChildReporter;
  childWriter: ChildWriter;
  maxSize: number;
  warn: Warn;
}

/** Provides the middleware and the start guard for the handlers that have `steps: true`. */
export class Steps {
  readonly waitingParents: WaitingParents;
  private readonly journalWriter: JournalWriter;
  private readonly executions = new Set<StepExecution>();

  constructor(private readonly dependencies: StepsDependencies) {
    this.journalWriter = new JournalWriter(dependencies.requests);
    this.waitingParents = new WaitingParents(dependencies.requests, dependencies.reporter);
  }

  /**
   * Whether some call is waiting for Pitstop to write or to end it, and not for the app's code. An
   * execution that `isIdle` counts: it is the handler that is idle, while Pitstop has yet to finish
   * the call.
   */
  get isWriting(): boolean {
    return this.journalWriter.busy || [...this.executions].some(({ isIdle }) => isIdle);
  }

  readonly middleware: Middleware = async (run, next) => {
    const { requests, callLimiter, removals, childWriter, maxSize, warn } = this.dependencies;
    const delivery = run.job[0]!;
    const { record } = delivery;
    refuseUnsupported(record);
    // Steps need the extension. `extend` adds its columns and indexes to the store on first use,
    // and throws an error that names the feature if the backend has no extension.
    await callLimiter.extend('`steps`');
    // `run.over` resolves when the engine stops waiting for the handler: it has ended, has timed
    // out or was abandoned at shutdown.
    const execution = new StepExecution(
      delivery,
      run.over,
      this.journalWriter,
      requests.clock,
      warn,
    );
    this.executions.add(execution);
    void run.over.then(() => this.executions.delete(execution));
    try {
      let outcomes: Outcome[] = [];
      const wakesAt = await execution.run(async () => {
        const api: object = new StepApi(
          execution,
          record,
          requests.clock,
          childWriter,
          maxSize,
        ).context();
        outcomes = await next(api);
      });
      return wakesAt === undefined ? outcomes : [{ kind: 'snooze', at: wakesAt, isWritten: true }];
    } catch (error) {
      // A `remove` or a replace of this message may have looked for its children before this call
      // had stored them, so remove them here too.
      if (
        record.summary?.hasChildren &&
        delivery.aborted &&
        (await this.isRemovedOrReplaced(record))
      ) {
        await removals.runEffects([{ topic: record.topic, childrenOf: record.version }]);
      }
      throw error;
    }
  };

  /** Returns `false` if the record cannot be read. */
  private isRemovedOrReplaced({ id, version }: MessageRecord): Promise<boolean> {
    return this.dependencies.requests
      .send(async (storage, deadline) => (await storage.get(id, deadline))?.version !== version)
      .catch(() => false);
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
