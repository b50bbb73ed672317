import type { Quota } from '../../storage/storage.js';
import type { Runner } from '../run/runner.js';
import { smooth, type TopicQueue } from '../run/topic-queue.js';

/** Only what will start within the horizon is claimed ahead. It is as long as a few claims, within bounds. */
const HORIZON = { claims: 6, min: 100, max: 400 };
/** A handler is quick below this many milliseconds: its slot would wait for claims too often. */
const QUICK = 150;
export const MAX_AHEAD = 1_000;
/** The bytes of payloads that may wait for a slot. */
const MAX_BYTES = 16 * 2 ** 20;
/** Each quick handler that ends earns this many claims ahead, so trust grows only on evidence. */
const CREDIT = 4;

/** How much may be claimed beyond the free slots, for handlers that outrun the database. */
export class ClaimAhead {
  private credit = 0;
  private claimTime = 0;

  constructor(private readonly runner: Runner) {}

  allows(queue: TopicQueue): boolean {
    return this.isQuick(queue) && !queue.needsSlot && queue.route?.claimsAhead === true;
  }

  /** Counts the quick handlers that have ended since the last call. */
  earn(): void {
    const { finished } = this.runner;
    for (const [queue, count] of finished) {
      if (this.isQuick(queue)) this.credit = Math.min(2 * MAX_AHEAD, this.credit + CREDIT * count);
    }
    finished.clear();
  }

  spend(count: number): void {
    this.credit = Math.max(0, this.credit - count);
  }

  timed(took: number): void {
    this.claimTime = smooth(this.claimTime, took);
  }

  /** The next backlog may be of another pace. */
  reset(): void {
    this.credit = 0;
  }

  /** Sets `ahead` in the quotas of quick queues, and gives the sum. */
  share(quotas: Map<TopicQueue, Quota>, elapsed: number): number {
    const time = this.spareTime(quotas, elapsed);
    if (time <= 0) return 0;
    const quick = [...quotas].filter(([queue]) => this.allows(queue));
    const count = Math.min(this.credit, MAX_AHEAD) / quick.length;
    let total = 0;
    for (const [queue, quota] of quick) {
      const ownTime = (queue.capacity - this.slowSlots(queue, elapsed)) * this.horizon;
      if (ownTime <= 0) continue;
      const fitsQueue = ownTime / queue.pace - queue.waiting.length;
      const fitsSlots = time / quick.length / queue.pace;
      const fitsHeap = MAX_BYTES / quick.length / queue.size - queue.waiting.length;
      quota.ahead = Math.max(0, Math.floor(Math.min(count, fitsQueue, fitsSlots, fitsHeap)));
      total += quota.ahead;
    }
    return total;
  }

  private get horizon(): number {
    return Math.max(HORIZON.min, Math.min(HORIZON.max, HORIZON.claims * this.claimTime));
  }

  /** Slot-milliseconds within the horizon that nothing has been claimed for yet. */
  private spareTime(quotas: Map<TopicQueue, Quota>, elapsed: number): number {
    let time = this.runner.concurrency * this.horizon;
    for (const queue of this.runner.active) {
      time -= this.slowSlots(queue, elapsed) * this.horizon;
      if (this.isQuick(queue)) time -= queue.waiting.length * queue.pace;
    }
    for (const [queue, quota] of quotas)
      if (!this.isQuick(queue)) time -= quota.slots * this.horizon;
    return time;
  }

  /** Slots that cannot be counted on: a quick topic may have just turned slow. */
  private slowSlots(queue: TopicQueue, elapsed: number): number {
    return this.isQuick(queue) ? queue.runningSince(elapsed - this.horizon) : queue.load;
  }

  private isQuick({ pace }: TopicQueue): boolean {
    return pace < QUICK;
  }
}
