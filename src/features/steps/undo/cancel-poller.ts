import type { Deadline } from '../../../core/deadline.js';
import type { Timer } from '../../../core/clock.js';
import type { Requests } from '../../../requests/requests.js';
import { EXTENDED_JOURNAL_FORMATS } from '../../../storage/formats.js';
import { mapInParallel } from '../../../storage/parallel.js';
import type { StepExecution } from '../call/step-execution.js';

const CHECK_EVERY = 1_000;

/**
 * Tells the running calls of this process when another writer has changed their messages, so that
 * a cancel aborts their steps. A call learns that at its next write anyway. So only the calls that
 * could act sooner are checked: those whose code has read a `signal`, and those that wait for a
 * notice while a step runs.
 */
export class CancelPoller {
  isChecking = false;
  private readonly executions = new Set<StepExecution>();
  private timer?: Timer;

  constructor(private readonly requests: Requests) {}

  add(execution: StepExecution): void {
    this.executions.add(execution);
    this.startTimer();
  }

  delete(execution: StepExecution): void {
    this.executions.delete(execution);
    if (this.executions.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }

  /** Called when this process has changed a message, which saves waiting for the next check. */
  changed(id: string): void {
    for (const execution of this.executions) if (execution.delivery.id === id) refresh(execution);
  }

  private startTimer(): void {
    this.timer ??= this.requests.clock.after(CHECK_EVERY, () => {
      this.timer = undefined;
      this.startTimer();
      if (!this.isChecking) void this.check();
    });
  }

  private async check(): Promise<void> {
    const { requests } = this;
    const startedBy = requests.clock.elapsed() - CHECK_EVERY;
    const polled = [...this.executions].filter(
      ({ delivery, awaitsNotice }) =>
        delivery.startedAt! <= startedBy &&
        !delivery.aborted &&
        (delivery.hasSignal || awaitsNotice),
    );
    if (polled.length === 0) return;
    this.isChecking = true;
    try {
      await requests.send(async (storage, deadline) => {
        await mapInParallel(await this.mayHaveChanged(polled, deadline), async (execution) => {
          const { id, record } = execution.delivery;
          const stored = await storage.getBrief(id, deadline);
          if (stored && stored.summary?.revision !== record.summary?.revision) refresh(execution);
        });
      });
    } catch (error) {
      requests.storageHealth.emitError('check for cancelled messages', error);
    }
    this.isChecking = false;
  }

  /** A cancel gives a message an extended journal, so one request can rule most messages out. */
  private async mayHaveChanged(polled: StepExecution[], deadline: Deadline) {
    const { storage } = this.requests;
    if (!storage.supports.extendedJournals) return polled;
    const found = await storage.peek({ ids: polled.map(({ delivery }) => delivery.id) }, deadline);
    const extended = found.filter(({ format }) => EXTENDED_JOURNAL_FORMATS.includes(format));
    const ids = new Set(extended.map(({ id }) => id));
    return polled.filter(({ delivery, awaitsNotice }) => awaitsNotice || ids.has(delivery.id));
  }
}

/** If this write fails, so does the call's next one, which then reports the error. */
function refresh(execution: StepExecution): void {
  if (!execution.hasEnded) execution.journal.refresh().catch(() => undefined);
}
