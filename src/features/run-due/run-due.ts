import { once } from 'node:events';
import type { Delivery } from '../../engine/delivery.js';
import type { Engine } from '../../engine/engine.js';
import type { Requests } from '../../requests/requests.js';
import { storageError } from '../../storage/storage-error.js';

/** How long to wait, in real time, before looking again for a due message that is not claimed. */
const RECHECK_AFTER = 100;

interface Run {
  /** The time of the call. The run delivers the messages that are due by then. */
  horizon: number;
  /** How many claims have leased a message that was due by `horizon`. */
  claims: number;
  controller: AbortController;
}

/**
 * Implements `runDue`: delivers the messages that are due at one moment, for a process that does
 * not keep running.
 */
export class RunDue {
  private readonly runs = new Set<Run>();

  /** `isStartedByApp` returns whether the engine must keep running after a run has ended. */
  constructor(
    private readonly engine: Engine,
    private readonly requests: Requests,
    private readonly isStartedByApp: () => boolean,
  ) {
    engine.on('claimed', (claimed) => this.countClaim(claimed));
    engine.on('halted', () => this.runs.forEach(({ controller }) => controller.abort()));
  }

  async run(horizon: number, timeout: number | undefined): Promise<void> {
    const { engine, requests } = this;
    const run = { horizon, claims: 0, controller: new AbortController() };
    const timer =
      timeout === undefined
        ? undefined
        : requests.clock.after(timeout, () => run.controller.abort());
    // Abort if the storage stalls, or an unreachable database would keep the run waiting for ever.
    const stalled = new AbortController();
    const stallCheck = setInterval(() => {
      const stall = requests.storageHealth.findStall();
      if (!stall) return;
      stalled.abort(stall);
      run.controller.abort(stall);
    }, 1_000);

    this.runs.add(run);
    try {
      engine.start(horizon);
      await this.deliverAllDue(run);
    } catch (error) {
      throw storageError(error, 'look for due messages');
    } finally {
      timer?.cancel();
      this.runs.delete(run);
      if (this.runs.size === 0 && !this.isStartedByApp()) await this.halt(stalled.signal);
      clearInterval(stallCheck);
    }
    stalled.signal.throwIfAborted();
  }

  private countClaim(claimed: readonly Delivery[]): void {
    for (const run of this.runs) {
      if (claimed.some(({ record }) => record.dueAt <= run.horizon)) run.claims++;
    }
  }

  /**
   * Returns after a round in which `isDueBy` found nothing, and no claim leased a due message
   * meanwhile. Such a claim would have hidden its messages from `isDueBy`.
   */
  private async deliverAllDue(run: Run): Promise<void> {
    const { engine } = this;
    const { signal } = run.controller;
    const aborted = once(signal, 'abort');
    while (!signal.aborted) {
      await engine.waitForDeliveries(({ record }) => record.dueAt <= run.horizon, signal);
      const { claims } = run;
      await Promise.race([engine.waitForWrites(), aborted]);
      const isDue = signal.aborted || (await Promise.race([engine.isDueBy(run.horizon), aborted]));
      await engine.waitForClaim(signal);
      if (run.claims > claims || signal.aborted) continue;
      if (!isDue) return;

      engine.wake({});
      const pause = new AbortController();
      const timer = setTimeout(() => pause.abort(), RECHECK_AFTER);
      await engine.until(() => run.claims > claims, Infinity, pause.signal);
      clearTimeout(timer);
    }
  }

  /** Stops the engine. Unlike `stop`, it lets running handlers use their whole `timeout`. */
  private async halt(stalled: AbortSignal): Promise<void> {
    const { engine } = this;
    engine.halt();
    await engine.waitForClaim(stalled);
    await engine.waitForDeliveries(() => !this.isStartedByApp(), stalled);
    if (!stalled.aborted) await Promise.race([engine.waitForWrites(), once(stalled, 'abort')]);
  }
}
