import type { Quota } from '../storage/storage.js';
import type { Lane } from './lane.js';
import type { Pool } from './pool.js';

/** Only what will start within this many milliseconds is claimed ahead. */
const HORIZON = 100;
const MAX_AHEAD = 1_000;
const MAX_TOPICS = 16;
/** Each quick handler that ends earns this many claims ahead, so trust grows only on evidence. */
const CREDIT = 4;
/** A claim that takes longer carries too much, as with large messages. */
const SLOW_CLAIM = 500;

/** Decides how much of each due topic the next claim takes. */
export class ClaimPlanner {
  private credit = 0;
  private ceiling = MAX_AHEAD;
  private turn = 0;

  constructor(private readonly pool: Pool) {}

  /** Gives nothing when a claim would not be worth a request yet. */
  plan(dueTopics: string[], elapsed: number): Quota[] {
    if (dueTopics.length === 0) {
      if (this.pool.running === 0) this.credit = 0;
      return [];
    }
    const due = dueTopics
      .map((topic) => this.pool.lane(topic))
      .sort((a, b) => a.load - b.load || a.lastTurn - b.lastTurn);
    const open = due.filter((lane) => lane.load < lane.concurrency || mayClaimAhead(lane));
    const quotas = new Map<Lane, Quota>(
      open.slice(0, MAX_TOPICS).map((lane) => [lane, { topic: lane.topic, slots: 0, ahead: 0 }]),
    );

    const slots = this.shareSlots(quotas);
    const ahead = this.isStarving(open, quotas) ? 0 : this.shareAhead(quotas, elapsed);
    // While enough waits to keep the slots busy, a later claim is a larger one.
    if (slots === 0 && ahead < this.pool.waiting) return [];

    this.turn++;
    const taken = [...quotas].filter(([, quota]) => quota.slots + quota.ahead > 0);
    for (const [lane] of taken) lane.lastTurn = this.turn;
    return taken.map(([, quota]) => quota);
  }

  finished(lane: Lane): void {
    if (lane.quick) this.credit = Math.min(2 * MAX_AHEAD, this.credit + CREDIT);
  }

  claimed(count: number, took: number): void {
    this.credit = Math.max(0, this.credit - count);
    this.ceiling = took > SLOW_CLAIM ? count >> 1 : Math.min(MAX_AHEAD, this.ceiling * 2 + 1);
  }

  /** Deals the free slots out one by one, each to the lane that has the fewest. */
  private shareSlots(quotas: Map<Lane, Quota>): number {
    let free = this.pool.concurrency;
    for (const lane of this.pool.active) free -= lane.load;
    let dealt = 0;
    for (; dealt < free; dealt++) {
      let poorest: Quota | undefined;
      let fewest = Infinity;
      for (const [lane, quota] of quotas) {
        const held = lane.load + quota.slots;
        if (held < fewest && held < lane.concurrency) [poorest, fewest] = [quota, held];
      }
      if (!poorest) break;
      poorest.slots++;
    }
    return dealt;
  }

  /** Messages claimed ahead take each slot as it frees, so a topic that needs one must go first. */
  private isStarving(open: Lane[], quotas: Map<Lane, Quota>): boolean {
    const share = Math.ceil(this.pool.concurrency / open.length);
    return open.some(
      (lane) => !mayClaimAhead(lane) && lane.load < share && !quotas.get(lane)?.slots,
    );
  }

  private shareAhead(quotas: Map<Lane, Quota>, elapsed: number): number {
    const quick = [...quotas].filter(([lane]) => mayClaimAhead(lane));
    // Slot-milliseconds within the horizon that nothing has been claimed for yet.
    let time = this.pool.concurrency * HORIZON;
    for (const lane of this.pool.active) {
      time -= lane.slowSlots(HORIZON, elapsed) * HORIZON;
      if (lane.quick) time -= lane.waiting.length * lane.pace;
    }
    for (const [lane, quota] of quotas) if (!lane.quick) time -= quota.slots * HORIZON;
    if (time <= 0) return 0;

    const count = Math.min(this.credit, this.ceiling);
    let total = 0;
    for (const [lane, quota] of quick) {
      const ownTime = (lane.concurrency - lane.slowSlots(HORIZON, elapsed)) * HORIZON;
      const fits = Math.min(
        time / quick.length / lane.pace,
        ownTime / lane.pace - lane.waiting.length,
      );
      quota.ahead = ownTime > 0 ? Math.max(0, Math.floor(Math.min(fits, count / quick.length))) : 0;
      total += quota.ahead;
    }
    return total;
  }
}

function mayClaimAhead(lane: Lane): boolean {
  return lane.quick && !lane.needsSlot;
}
