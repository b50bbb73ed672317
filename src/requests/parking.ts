import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { backoff } from '../core/retry.js';

const BACKOFF = { delay: 50, maxDelay: 2_000 };
/**
 * Each parked item adds this many milliseconds to the delay of the next, so that many parked items
 * do not load the database with their retries.
 */
const DELAY_PER_ITEM = 5;

interface Parked<T> {
  item: T;
  /** How often the item has been retried since it was first parked. */
  retries: number;
  /** The earliest time of the next retry, by `performance.now`. */
  retryAt: number;
}

/**
 * Keeps the parked writes of a lane, and retries them with a backoff, one at a time and apart from
 * the lane's batches.
 */
export class Parking<T> {
  private readonly parked = new Set<Parked<T>>();
  private isRetrying = false;
  private timer?: NodeJS.Timeout;

  /** `retry` must not reject. If the item fails again, `retry` must call `add` to park it again. */
  constructor(private readonly retry: (item: T, retries: number) => Promise<void>) {}

  add(item: T, retries: number): void {
    const wait = backoff(BACKOFF, retries + 1) + DELAY_PER_ITEM * this.parked.size;
    this.parked.add({ item, retries, retryAt: performance.now() + wait });
    this.retryNext();
  }

  clear(): void {
    this.parked.clear();
    clearTimeout(this.timer);
  }

  /**
   * Retries a ready item, or sets a timer for the next one. The item with the fewest retries goes
   * first, because its problem is the most likely to be over.
   */
  private retryNext(): void {
    if (this.isRetrying) return;
    clearTimeout(this.timer);
    const now = performance.now();
    let chosen: Parked<T> | undefined;
    let soonest = Infinity;
    for (const parked of this.parked) {
      soonest = Math.min(soonest, parked.retryAt);
      if (parked.retryAt <= now && parked.retries < (chosen?.retries ?? Infinity)) chosen = parked;
    }
    if (chosen) void this.retryItem(chosen);
    else if (soonest < Infinity) this.timer = setTimeout(() => this.retryNext(), soonest - now);
  }

  private async retryItem(parked: Parked<T>): Promise<void> {
    this.parked.delete(parked);
    this.isRetrying = true;
    await this.retry(parked.item, parked.retries + 1);
    this.isRetrying = false;
    this.retryNext();
  }
}
