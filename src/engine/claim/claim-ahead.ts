import type { Quota } from '../../storage/storage.js';
import { smooth, type Lane } from '../run/lane.js';
import type { Pool } from '../run/pool.js';

/** Only what will start within this many milliseconds is claimed ahead. */
const HORIZON = 100;
/** A handler is quick while waiting for claims would cost its slot an eighth of its time. */
const QUICK = { claims: 8, alwaysUnder: 50, neverOver: 150 };
const MAX_AHEAD = 1_000;
/** Each quick handler that ends earns this many claims ahead, so trust grows only on evidence. */
const CREDIT = 4;
/** A claim that takes longer carries too much, as with large messages. */
const SLOW_CLAIM = 500;

/** How much may be claimed beyond the free slots, for handlers that outrun the database. */
export class ClaimAhead {
  private credit = 0;
  private ceiling = MAX_AHEAD;
  private claimTime = 0;

  constructor(private readonly pool: Pool) {}

  allows(lane: Lane): boolean {
    return this.isQuick(lane) && !lane.needsSlot;
  }

  finished(lane: Lane): void {
    if (this.isQuick(lane)) this.credit = Math.min(2 * MAX_AHEAD, this.credit + CREDIT);
  }

  claimed(count: number, took: number): void {
    this.credit = Math.max(0, this.credit - count);
    this.ceiling = took > SLOW_CLAIM ? count >> 1 : Math.min(MAX_AHEAD, this.ceiling * 2 + 1);
    this.claimTime = smooth(this.claimTime, took);
  }

  /** The next backlog may be of another pace. */
  reset(): void {
    this.credit = 0;
  }

  /** Sets `ahead` in the quotas of quick lanes, and gives the sum. */
  share(quotas: Map<Lane, Quota>, elapsed: number): number {
    const time = this.spareTime(quotas, elapsed);
    if (time <= 0) return 0;
    const quick = [...quotas].filter(([lane]) => this.allows(lane));
    const count = Math.min(this.credit, this.ceiling) / quick.length;
    let total = 0;
    for (const [lane, quota] of quick) {
      const ownTime = (lane.concurrency - this.slowSlots(lane, elapsed)) * HORIZON;
      if (ownTime <= 0) continue;
      const fitsLane = ownTime / lane.pace - lane.waiting.length;
      const fitsPool = time / quick.length / lane.pace;
      quota.ahead = Math.max(0, Math.floor(Math.min(count, fitsLane, fitsPool)));
      total += quota.ahead;
    }
    return total;
  }

  /** Slot-milliseconds within the horizon that nothing has been claimed for yet. */
  private spareTime(quotas: Map<Lane, Quota>, elapsed: number): number {
    let time = this.pool.concurrency * HORIZON;
    for (const lane of this.pool.active) {
      time -= this.slowSlots(lane, elapsed) * HORIZON;
      if (this.isQuick(lane)) time -= lane.waiting.length * lane.pace;
    }
    for (const [lane, quota] of quotas) if (!this.isQuick(lane)) time -= quota.slots * HORIZON;
    return time;
  }

  /** Slots that cannot be counted on: a quick topic may have just turned slow. */
  private slowSlots(lane: Lane, elapsed: number): number {
    return this.isQuick(lane) ? lane.runningSince(elapsed - HORIZON) : lane.load;
  }

  private isQuick({ pace }: Lane): boolean {
    return (
      pace < QUICK.alwaysUnder || pace < Math.min(QUICK.neverOver, QUICK.claims * this.claimTime)
    );
  }
}
