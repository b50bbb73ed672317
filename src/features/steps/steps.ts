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
import { whyUnfitForSteps } from './unsupported-messages.js';
import { JournalWriter } from './journal-writer.js';
import { StepApi } from './step-api.js';
import { WaitingParents } from './waiting-parents.js';

export interface StepsHost {
  requests: Requests;
  callLimiter: CallLimiter;
  removals: Removals;
  reporter: ChildReporter;
  childWriter: ChildWriter;
  maxSize: number;
  warn: Warn;
}

/** Runs the handlers that have `steps: true`. */
export class Steps {
  readonly waitingParents: WaitingParents;
  private readonly journalWriter: JournalWriter;
  private readonly courses = new Set<StepExecution>();

  constructor(private readonly host: StepsHost) {
    this.journalWriter = new JournalWriter(host.requests);
    this.waitingParents = new WaitingParents(host.requests, host.reporter);
  }

  /** Whether a call waits for Pitstop, and not for the app's own code. */
  get isWriting(): boolean {
    return this.journalWriter.busy || [...this.courses].some(({ isAtRest }) => isAtRest);
  }

  readonly middleware: Middleware = async (run, next) => {
    const { requests, callLimiter, removals, childWriter, maxSize, warn } = this.host;
    const delivery = run.job[0]!;
    const { record } = delivery;
    refuseUnfit(record);
    await callLimiter.extend('`steps`');
    const execution = new StepExecution(
      delivery,
      run.over,
      this.journalWriter,
      requests.clock,
      warn,
    );
    this.courses.add(execution);
    void run.over.then(() => this.courses.delete(execution));
    try {
      let outcomes: Outcome[] = [];
      const wakesAt = await execution.follow(async () => {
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
      // Whoever removed or replaced the message may have looked for its children before they were stored.
      if (record.summary?.hasChildren && delivery.aborted && (await this.isGone(record))) {
        await removals.follow([{ topic: record.topic, childrenOf: record.version }]);
      }
      throw error;
    }
  };

  private isGone({ id, version }: MessageRecord): Promise<boolean> {
    return this.host.requests
      .send(async (storage, deadline) => (await storage.get(id, deadline))?.version !== version)
      .catch(() => false);
  }
}

function refuseUnfit(record: MessageRecord): void {
  const problem = whyUnfitForSteps(record);
  if (problem) throw new UnrecoverableError(problem);
  const { journal = [] } = record;
  if (!Array.isArray(journal) || !journal.every((entry) => typeof entry?.name === 'string')) {
    throw new UnrecoverableError(unreadable('its steps are not as Pitstop writes them.'));
  }
}
