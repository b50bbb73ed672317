import { atMost } from '../core/deadline.js';
import type { PeriodicTask } from '../features/periodic-task.js';
import type { Requests } from '../requests/requests.js';

const TICK = 1_000;

/** Runs each chore when it is due. A slow one holds up no other. */
export class TaskScheduler {
  private readonly states = new Map<PeriodicTask, { ranAt: number; running?: Promise<void> }>();
  private active?: { interval: NodeJS.Timeout; controller: AbortController };

  constructor(private readonly requests: Requests) {}

  add(task: PeriodicTask): void {
    this.states.set(task, { ranAt: -Infinity });
  }

  /** The timer is a real one, as under a fake clock a year would have it fire millions of times. */
  start(): void {
    this.active ??= {
      interval: setInterval(() => void this.run(), TICK).unref(),
      controller: new AbortController(),
    };
  }

  stop(): void {
    clearInterval(this.active?.interval);
    this.active?.controller.abort();
    this.active = undefined;
  }

  /** Runs all that are due, and waits for them up to this long in real time. */
  async runFor(ms: number): Promise<void> {
    await this.run();
    await atMost(
      ms,
      Promise.all([...this.states.values()].flatMap(({ running }) => running ?? [])),
    );
  }

  /** Runs those that are due. With `sweepNow`, those that sweep are due if any time has passed. */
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
        .catch(
          (error) =>
            void (task.action && !signal.aborted && storageHealth.report(task.action, error)),
        )
        .finally(() => (state.running = undefined));
      if (sweepNow) await state.running;
    }
  }
}
