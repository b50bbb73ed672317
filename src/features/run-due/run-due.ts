import { once } from 'node:events';
import type { Delivery } from '../../engine/delivery.js';
import type { Engine } from '../../engine/engine.js';
import type { Requests } from '../../requests/requests.js';
import { storageError } from '../../storage/storage-error.js';

/** What is due and has not been claimed is looked for this often, in real time. */
const RECHECK = 100;

interface Run {
  horizon: number;
  /** How many claims have brought something that was due by then. */
  claims: number;
  controller: AbortController;
}

/** Delivers what is due at one moment, for a process that does not stay up. */
export class RunDue {
  private readonly runs = new Set<Run>();

  /** `staysOn` is whether the app has started the engine itself. */
  constructor(
    private readonly engine: Engine,
    private readonly requests: Requests,
    private readonly staysOn: () => boolean,
  ) {
    engine.on('claimed', (claimed) => this.count(claimed));
    engine.on('halted', () => this.runs.forEach(({ controller }) => controller.abort()));
  }

  async run(horizon: number, timeout: number | undefined): Promise<void> {
    const { engine, requests } = this;
    const run = { horizon, claims: 0, controller: new AbortController() };
    const timer =
      timeout === undefined
        ? undefined
        : requests.clock.after(timeout, () => run.controller.abort());
    // A database that is away would keep it waiting for ever.
    const stalled = new AbortController();
    const watch = setInterval(() => {
      const stall = requests.storageHealth.stall();
      if (stall) for (const controller of [stalled, run.controller]) controller.abort(stall);
    }, 1_000);

    this.runs.add(run);
    try {
      engine.start(horizon);
      await this.seeThrough(run);
    } catch (error) {
      throw storageError(error, 'look for due messages');
    } finally {
      timer?.cancel();
      this.runs.delete(run);
      if (this.runs.size === 0 && !this.staysOn()) await this.halt(stalled.signal);
      clearInterval(watch);
    }
    stalled.signal.throwIfAborted();
  }

  private count(claimed: readonly Delivery[]): void {
    for (const run of this.runs) {
      if (claimed.some(({ record }) => record.dueAt <= run.horizon)) run.claims++;
    }
  }

  /** Ends after a round in which nothing was due, and nothing was claimed behind the look's back. */
  private async seeThrough(run: Run): Promise<void> {
    const { engine } = this;
    const { signal } = run.controller;
    const over = once(signal, 'abort');
    while (!signal.aborted) {
      await engine.ended(({ record }) => record.dueAt <= run.horizon, signal);
      const { claims } = run;
      await Promise.race([engine.written(), over]);
      const isDue = signal.aborted || (await Promise.race([engine.isDueBy(run.horizon), over]));
      await engine.claimed(signal);
      if (run.claims > claims || signal.aborted) continue;
      if (!isDue) return;

      engine.wake({});
      const pause = new AbortController();
      const timer = setTimeout(() => pause.abort(), RECHECK);
      await engine.until(() => run.claims > claims, Infinity, pause.signal);
      clearTimeout(timer);
    }
  }

  /** Unlike `stop`, it gives the handlers that run all of their `timeout`. */
  private async halt(stalled: AbortSignal): Promise<void> {
    const { engine } = this;
    engine.halt();
    await engine.claimed(stalled);
    await engine.ended(() => !this.staysOn(), stalled);
    if (!stalled.aborted) await Promise.race([engine.written(), once(stalled, 'abort')]);
  }
}
