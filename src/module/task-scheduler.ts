import { atMost } from '../core/deadline.js';
import type { PeriodicTask } from '../features/periodic-task.js';
import type { Requests } from '../requests/requests.js';

const TICK = 1_000;

/** Runs each periodic task when it is due. A slow task does not delay the others. */
export class TaskScheduler {
  private readonly states = new Map<PeriodicTask, { ranAt: number; running?: Promise<void> }>();
  private active?: { interval: NodeJS.Timeout; controller: AbortController };

  constructor(private readonly requests: Requests) {}

  add(task: PeriodicTask): void {
    this.states.set(task, { ranAt: -Infinity });
  }

  /**
   * Uses a real timer. A timer of the fake clock would fire millions of times when a test advances
   * by a year.
   */
  start(): void {
    this.active ??= {
      interval: setInterval(() => {
        void this.run();
      }, TICK).unref(),
      controller: new AbortController(),
    };
  }

  stop(): void {
    clearInterval(this.active?.interval);
    this.active?.controller.abort();
    this.active = undefined;
  }

  /** Starts the tasks that are due, and waits for them for up to `ms` of real time. */
  async runFor(ms: number): Promise<void> {
    await this.run();
    await atMost(
      ms,
      Promise.all([...this.states.values()].flatMap(({ running }) => running ?? [])),
    );
  }

  /**
   * Starts the tasks that are due. With `sweepNow`, which the tester uses, it awaits each task, and
   * a task that `sweeps` is due if any time has passed since its last run.
   */
  async run(sweepNow = false): Promise<void> {
    const { clock, storageHealth } = this.requests;
    const signal = this.active?.controller.signal;
    if (!signal) return;
    for (const [task, state] of this.states) {
      if (sweepNow && state.running) await state.running;
      const every = sweepNow && task.sweeps ? 1 : task.every;
      if (state.running || every === Infinity || clock.elapsed() - state.ranAt < every) continue;
      state.ranAt = clock.elapsed();
      state.running = task
        .run(signal)
        .catch((error) => {
          if (task.action && !signal.aborted) storageHealth.emitError(task.action, error);
        })
        .finally(() => {
          state.running = undefined;
        });
      if (sweepNow) await state.running;
    }
  }
}
