import type { Job } from '../delivery.js';
import type { Route } from '../route.js';
import type { Call } from './call.js';

const SMOOTHING = 0.1;

/** An average that follows the latest samples. `Infinity` stands for none yet. */
export function smooth(average: number, sample: number): number {
  return average === Infinity ? sample : average + (sample - average) * SMOOTHING;
}

/** One topic's jobs in this process. */
export class TopicQueue {
  route: Route | undefined;
  readonly waiting: Job[] = [];
  readonly running = new Set<Call>();
  /** How long its handlers have lately taken, in milliseconds. */
  pace = Infinity;
  /** The average bytes of a message in its latest claim. */
  size = 0;
  /** A retry is at the front, which cannot be claimed ahead. */
  needsSlot = false;
  /** The number of the latest claim that it was in, as topics take turns. */
  lastTurn = 0;

  constructor(readonly topic: string) {}

  /**
   * How many it can run at once. A route that pulls can take none until it asks, and then as many
   * again as it is working on: one for a plain loop, and soon more for one that does not wait.
   */
  get capacity(): number {
    const { route, running } = this;
    if (!route?.ready) return route?.concurrency ?? 0;
    return Math.min(route.concurrency, route.ready() ? 2 * running.size || 1 : running.size);
  }

  /** The slots that it fills, or is about to. */
  get load(): number {
    return Math.min(this.capacity, this.running.size + this.waiting.length);
  }

  /** How many of its running handlers started at or before `time`. */
  runningSince(time: number): number {
    let count = 0;
    for (const { startedAt } of this.running) {
      if (startedAt > time) break;
      count++;
    }
    return count;
  }
}
