import type { Quota } from '../../storage/storage.js';
import type { Lane } from '../run/lane.js';
import type { Pool } from '../run/pool.js';
import { ClaimAhead } from './claim-ahead.js';

const MAX_TOPICS = 16;
/** In a backlog, slots that free up close together share a claim, after this wait at most. */
const MAX_GATHER = 25;

export interface Plan {
  /** Empty when a claim would not be worth a request yet. */
  quotas: Quota[];
  /** How soon to ask again, even if nothing changes. */
  gatherFor: number;
}

const WAIT: Plan = { quotas: [], gatherFor: Infinity };

/** Short by a little is more likely a race with another process than the end of a backlog. */
export function suggestsMore(got: number, wanted: number): boolean {
  return got * 2 > wanted;
}

/** Decides how much of each due topic the next claim takes. */
export class ClaimPlanner {
  readonly ahead: ClaimAhead;
  private turn = 0;
  private gatherTime = 0;
  private gatheringUntil?: number;

  constructor(private readonly pool: Pool) {
    this.ahead = new ClaimAhead(pool);
  }

  plan(dueTopics: string[], elapsed: number): Plan {
    const { pool } = this;
    if (dueTopics.length === 0) {
      if (pool.running === 0) this.ahead.reset();
      return WAIT;
    }
    const open = dueTopics
      .map((topic) => pool.lane(topic))
      .filter((lane) => lane.load < lane.concurrency || this.ahead.allows(lane))
      .sort((a, b) => a.load - b.load || a.lastTurn - b.lastTurn);
    const quotas = new Map<Lane, Quota>(
      open.slice(0, MAX_TOPICS).map((lane) => [lane, { topic: lane.topic, slots: 0, ahead: 0 }]),
    );
    const slots = this.shareSlots(quotas);
    const ahead = this.isStarving(open, quotas) ? 0 : this.ahead.share(quotas, elapsed);

    // While enough waits to keep the slots busy, a later claim is a larger one.
    if (slots === 0 && (ahead === 0 || ahead < pool.waiting)) return WAIT;
    if (ahead === 0 && slots < pool.running) {
      const gatherFor = Math.ceil((this.gatheringUntil ??= elapsed + this.gatherTime) - elapsed);
      if (gatherFor > 0) return { ...WAIT, gatherFor };
    }

    this.turn++;
    const taken = [...quotas].filter(([, quota]) => quota.slots + quota.ahead > 0);
    for (const [lane] of taken) lane.lastTurn = this.turn;
    return { ...WAIT, quotas: taken.map(([, quota]) => quota) };
  }

  claimed(got: number, wanted: number, took: number): void {
    this.ahead.claimed(got, took);
    // The longer a claim takes, the busier the database, and the more a saved one is worth.
    this.gatherTime = suggestsMore(got, wanted) ? Math.min(MAX_GATHER, 2 * took) : 0;
    this.gatheringUntil = undefined;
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
      (lane) => !this.ahead.allows(lane) && lane.load < share && !quotas.get(lane)?.slots,
    );
  }
}
