import type { Job } from '../delivery.js';
import type { Route } from '../route.js';
import type { Call } from './call.js';

const SMOOTHING = 0.1;

/**
 * Adds a sample to an exponential moving average. An `average` of `Infinity` means no sample yet.
 */
export function smooth(average: number, sample: number): number {
  return average === Infinity ? sample : average + (sample - average) * SMOOTHING;
}

/**
 * The waiting and running jobs of one topic in this process, and the figures for planning claims.
 */
export class TopicQueue {
  route: Route | undefined;
  readonly waiting: Job[] = [];
  readonly running = new Set<Call>();
  /** The moving average of how long the topic's handlers take, in milliseconds. */
  averageDuration = Infinity;
  /** The average size of a message in the topic's latest claim, in bytes. */
  averageSize = 0;
  /**
   * Set when a claim that only asked ahead has leased nothing. The next due message is then
   * probably a retry, so the topic must wait for a free slot. A retry is never claimed ahead: each
   * claim uses an attempt, so crashes could otherwise use up all the attempts of a message that was
   * only waiting for a slot.
   */
  needsSlot = false;
  /** The number of the latest claim that included this topic, for serving topics round-robin. */
  lastClaimNumber = 0;

  constructor(readonly topic: string) {}

  /**
   * How many jobs of the topic can run at once. For a handler, that is the route's `concurrency`.
   *
   * Only a listener's route has `ready`. A listener is a loop in the app that pulls messages, and
   * `ready()` says whether it is waiting for one. While it is not, the capacity is the number of
   * running jobs, so no new job starts. While it is, the capacity is twice that number, at least 1
   * and at most `concurrency`. So a loop that finishes each message before it pulls the next gets
   * one at a time, and a loop that pulls without finishing soon gets many.
   */
  get capacity(): number {
    const { route, running } = this;
    if (!route?.ready) return route?.concurrency ?? 0;
    const wanted = route.ready() ? Math.max(1, 2 * running.size) : running.size;
    return Math.min(route.concurrency, wanted);
  }

  /** How many slots the topic's jobs fill, or are about to fill. */
  get load(): number {
    return Math.min(this.capacity, this.running.size + this.waiting.length);
  }

  /** Returns how many of the running handlers started at or before `time`. */
  runningSince(time: number): number {
    let count = 0;
    for (const { startedAt } of this.running) {
      if (startedAt > time) break;
      count++;
    }
    return count;
  }
}
