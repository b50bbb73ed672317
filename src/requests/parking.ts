import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { backoff } from '../core/retry.js';

const PAUSE = { delay: 50, maxDelay: 2_000 };
/** The more are parked, the longer each waits, so that their tries do not load the database. */
const PAUSE_PER_ITEM = 5;

interface Parked<T> {
  item: T;
  /** How often it has been tried from here. */
  round: number;
  at: number;
}

/** Items that each wait, apart from the traffic, to be tried again. One is tried at a time. */
export class Parking<T> {
  private readonly parked = new Set<Parked<T>>();
  private trying = false;
  private timer?: NodeJS.Timeout;

  /** `retry` must not reject. It parks the item again if need be. */
  constructor(private readonly retry: (item: T, round: number) => Promise<void>) {}

  add(item: T, round: number): void {
    const pause = backoff(PAUSE, round + 1) + PAUSE_PER_ITEM * this.parked.size;
    this.parked.add({ item, round, at: performance.now() + pause });
    this.next();
  }

  clear(): void {
    this.parked.clear();
    clearTimeout(this.timer);
  }

  /** The newest trouble goes first, as it is the likeliest to be over. */
  private next(): void {
    if (this.trying) return;
    clearTimeout(this.timer);
    const now = performance.now();
    let chosen: Parked<T> | undefined;
    let soonest = Infinity;
    for (const parked of this.parked) {
      soonest = Math.min(soonest, parked.at);
      if (parked.at <= now && parked.round < (chosen?.round ?? Infinity)) chosen = parked;
    }
    if (chosen) void this.try(chosen);
    else if (soonest < Infinity) this.timer = setTimeout(() => this.next(), soonest - now);
  }

  private async try(parked: Parked<T>): Promise<void> {
    this.parked.delete(parked);
    this.trying = true;
    await this.retry(parked.item, parked.round + 1);
    this.trying = false;
    this.next();
  }
}
