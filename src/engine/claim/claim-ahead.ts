import type { Quota } from '../../storage/storage.js';
import type { Runner } from '../run/runner.js';
import { smooth, type TopicQueue } from '../run/topic-queue.js';

/**
 * A message is claimed ahead only if it is expected to start within the lookahead. That is the time
 * that `claims` claims take, kept between `min` and `max` milliseconds.
 */
const LOOKAHEAD = { claims: 6, min: 100, max: 400 };
/**
 * A handler is quick if it averages less than this many milliseconds. Without claiming ahead, its
 * slot would spend too much of its time waiting for claims.
 */
const QUICK_DURATION = 150;
/** The most messages that one claim may lease ahead. */
export const MAX_AHEAD = 1_000;
/** The most bytes of payloads that may wait for a slot. */
const MAX_BYTES = 16 * 2 ** 20;
/**
 * Each quick handler that ends earns the credit to claim this many messages ahead. Claims therefore
 * grow only as fast as handlers prove to be quick.
 */
const CREDIT_PER_RUN = 4;
/**
 * After a full claim, which also fills the slots, enough credit must be left for the next. That one
 * could otherwise not be sent until the handlers of the first had run.
 */
const MAX_CREDIT = 3 * MAX_AHEAD;
/**
 * The share of a lease that its claim may be expected to take. The writes that end the lease take
 * about as long as the claim, and all of them must fit in it. This limit matters only if `lockTime`
 * is a few seconds and the database is overloaded.
 */
const CLAIM_SHARE_OF_LEASE = 1 / 8;
/** The share of the estimated pace of claims that is kept after a slower claim. */
const PACE_DECAY = 0.7;

/**
 * Decides how many messages to claim beyond the free slots, for handlers that finish faster than
 * the database can answer claims.
 */
export class ClaimAhead {
  private credit = 0;
  private claimTime = 0;
  /** How many records a millisecond the recent claims have leased. */
  private pace = 0;

  constructor(private readonly runner: Runner) {}

  allows(queue: TopicQueue): boolean {
    return this.isQuick(queue) && !queue.needsSlot && queue.route?.claimsAhead === true;
  }

  /** Adds credit for the quick handlers that have ended since the last call. */
  earnCredit(): void {
    const { finished } = this.runner;
    for (const [queue, count] of finished) {
      if (!this.isQuick(queue)) continue;
      this.credit = Math.min(MAX_CREDIT, this.credit + CREDIT_PER_RUN * count);
    }
    finished.clear();
  }

  spendCredit(count: number): void {
    this.credit = Math.max(0, this.credit - count);
  }

  noteClaim(count: number, took: number): void {
    this.claimTime = smooth(this.claimTime, took);
    // A small claim is slow for its size, so one such claim lowers the estimate only a little.
    if (count > 0) this.pace = Math.max(count / Math.max(1, took), this.pace * PACE_DECAY);
  }

  /** Drops the credit when a backlog ends, because the handlers of the next one may be slower. */
  resetCredit(): void {
    this.credit = 0;
  }

  /** Sets `ahead` in the quotas of the quick queues, and returns the total. */
  addToQuotas(quotas: Map<TopicQueue, Quota>, elapsed: number): number {
    const time = this.spareTime(quotas, elapsed);
    if (time <= 0) return 0;
    const quick = [...quotas].filter(([queue]) => this.allows(queue));
    const creditPerQueue = Math.min(this.credit, MAX_AHEAD) / quick.length;
    let total = 0;
    for (const [queue, quota] of quick) {
      const ownTime = (queue.capacity - this.slowSlots(queue, elapsed)) * this.lookahead;
      if (ownTime <= 0) continue;
      const fitsQueue = ownTime / queue.averageDuration - queue.waiting.length;
      const fitsSlots = time / quick.length / queue.averageDuration;
      const fitsHeap = MAX_BYTES / quick.length / queue.averageSize - queue.waiting.length;
      const fitsLease = (this.pace * queue.route!.lockTime * CLAIM_SHARE_OF_LEASE) / quick.length;
      quota.ahead = Math.max(
        0,
        Math.floor(Math.min(creditPerQueue, fitsQueue, fitsSlots, fitsHeap, fitsLease)),
      );
      total += quota.ahead;
    }
    return total;
  }

  private get lookahead(): number {
    return Math.max(LOOKAHEAD.min, Math.min(LOOKAHEAD.max, LOOKAHEAD.claims * this.claimTime));
  }

  /**
   * Returns the time within the lookahead, summed over all slots, for which no work is claimed yet.
   */
  private spareTime(quotas: Map<TopicQueue, Quota>, elapsed: number): number {
    let time = this.runner.concurrency * this.lookahead;
    for (const queue of this.runner.active) {
      time -= this.slowSlots(queue, elapsed) * this.lookahead;
      if (this.isQuick(queue)) time -= queue.waiting.length * queue.averageDuration;
    }
    for (const [queue, quota] of quotas) {
      if (!this.isQuick(queue)) time -= quota.slots * this.lookahead;
    }
    return time;
  }

  /**
   * Returns how many of the queue's slots are unlikely to come free within the lookahead. A quick
   * topic may have just become slow, so its handlers count once they have run for a whole
   * lookahead.
   */
  private slowSlots(queue: TopicQueue, elapsed: number): number {
    return this.isQuick(queue) ? queue.runningSince(elapsed - this.lookahead) : queue.load;
  }

  private isQuick({ averageDuration }: TopicQueue): boolean {
    return averageDuration < QUICK_DURATION;
  }
}
