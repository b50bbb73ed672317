import { setImmediate as nextRealTurn } from 'node:timers/promises';

/** Every simulation begins at midnight, UTC. */
export const T0 = Date.parse('2027-01-01T00:00:00Z');

/**
 * Runs all the simulated processes on one fake clock, one task at a time. Each task belongs to a
 * process, so a crash only has to drop the tasks of that process.
 */
export class Scheduler {
  /** Milliseconds since `T0`. */
  elapsed = 0;
  /** The process whose task is running. The timers that are set meanwhile belong to it. */
  current;
  /** Sorted so that the next task is the last one. */
  #tasks = [];

  get now() {
    return T0 + Math.floor(this.elapsed);
  }

  /** Plans a task of a process. Set `isCancelled` on the result to call it off. */
  after(delay, process, run) {
    const task = { at: this.elapsed + delay, process, run, isCancelled: false };
    let index = this.#tasks.length;
    while (index > 0 && this.#tasks[index - 1].at <= task.at) index--;
    this.#tasks.splice(index, 0, task);
    return task;
  }

  /** Plans work on the real database. The fake clock stands still until its promise settles. */
  outside(delay, run) {
    return this.after(delay, undefined, run);
  }

  /** Runs the tasks of the next `duration` milliseconds. */
  async advance(duration) {
    const end = this.elapsed + duration;
    while (this.#tasks.length > 0 && this.#tasks.at(-1).at <= end) {
      const task = this.#tasks.pop();
      if (task.isCancelled || task.process?.hasExited) continue;
      this.elapsed = task.at;
      this.current = task.process;
      if (task.process) {
        task.run();
        // The promise callbacks that the task has set off are part of it.
        await nextRealTurn();
      } else {
        await task.run();
      }
    }
    this.elapsed = end;
    this.current = undefined;
  }
}
