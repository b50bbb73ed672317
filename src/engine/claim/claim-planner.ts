import type { Quota } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Runner } from '../run/runner.js';
import type { TopicQueue } from '../run/topic-queue.js';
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
export function suggestsMore(found: number, quotas: readonly Omit<Quota, 'topic'>[]): boolean {
  return found * 2 > sizeOfClaim(quotas);
}

export function sizeOfClaim(quotas: readonly Omit<Quota, 'topic'>[]): number {
  return quotas.reduce((sum, { slots, ahead }) => sum + slots + ahead, 0);
}

type Share = [TopicQueue, Quota];

function isTaken([, { slots, ahead }]: Share): boolean {
  return slots + ahead > 0;
}

/** A claim gives all its leases one end. The topic that has waited longest says which. */
function ofOneLockTime(shares: Share[]): Share[] {
  const [first] = shares.map(([queue]) => queue).sort((a, b) => a.lastTurn - b.lastTurn);
  return shares.filter(([{ route }]) => route?.lockTime === first?.route?.lockTime);
}

/** Decides how much of each due topic the next claim takes. */
export class ClaimPlanner {
  private readonly ahead: ClaimAhead;
  private turn = 0;
  private gatherTime = 0;
  private gatheringUntil?: number;

  constructor(private readonly runner: Runner) {
    this.ahead = new ClaimAhead(runner);
  }

  /** `most` limits the claim as a whole. The `reserved` slots are kept for topics that are busy. */
  plan(dueTopics: string[], elapsed: number, most: number, reserved: number): Plan {
    const { runner } = this;
    this.ahead.earn();
    if (dueTopics.length === 0) {
      if (runner.running === 0) this.ahead.reset();
      runner.prune();
      return WAIT;
    }
    const pulling = new Set<unknown>();
    const open = dueTopics
      .map((topic) => runner.queue(topic))
      .filter((queue) => queue.load < queue.capacity || this.ahead.allows(queue))
      .sort((a, b) => a.load - b.load || a.lastTurn - b.lastTurn)
      // A loop pulls one message at a time, so its topics take turns.
      .filter(
        ({ route }) => !route?.ready || (!pulling.has(route.ready) && pulling.add(route.ready)),
      );
    const quotas = new Map<TopicQueue, Quota>(
      open.slice(0, MAX_TOPICS).map((queue) => [queue, { topic: queue.topic, slots: 0, ahead: 0 }]),
    );
    const slots = this.shareSlots(quotas, reserved);
    const ahead = this.isStarving(open, quotas) ? 0 : this.ahead.share(quotas, elapsed);

    // While enough waits to keep the slots busy, a later claim is a larger one.
    if (slots === 0 && (ahead === 0 || ahead < runner.waiting)) return WAIT;
    if (ahead === 0 && slots < runner.running) {
      const gatherFor = Math.ceil((this.gatheringUntil ??= elapsed + this.gatherTime) - elapsed);
      if (gatherFor > 0) return { ...WAIT, gatherFor };
    }

    this.turn++;
    const taken = ofOneLockTime([...quotas].filter(isTaken));
    for (const [, quota] of taken) {
      quota.slots = Math.min(quota.slots, most);
      quota.ahead = Math.min(quota.ahead, most - quota.slots);
      most -= quota.slots + quota.ahead;
    }
    const fitted = taken.filter(isTaken);
    for (const [queue] of fitted) queue.lastTurn = this.turn;
    // A backend may cut a claim short by its bytes, which must not be at the cost of small messages.
    fitted.sort(([a], [b]) => a.size - b.size);
    return { ...WAIT, quotas: fitted.map(([, quota]) => quota) };
  }

  /** A claim of these quotas has leased `count` records in `took` milliseconds. */
  claimed(quotas: readonly Quota[], count: number, took: number): void {
    this.ahead.timed(took);
    // The longer a claim takes, the busier the database, and the more a saved one is worth.
    this.gatherTime = suggestsMore(count, quotas) ? Math.min(MAX_GATHER, 2 * took) : 0;
    this.gatheringUntil = undefined;
  }

  /** These are all the messages that a claim and its source have leased for one quota. */
  leased({ topic, slots }: Quota, messages: readonly Delivery[]): void {
    const queue = this.runner.queue(topic);
    queue.needsSlot = messages.length === 0 && slots === 0;
    if (messages.length === 0) return;
    queue.size = messages.reduce((sum, { size }) => sum + size, 0) / messages.length;
    this.ahead.spend(messages.length);
  }

  /** The topic could not use its offer yet, and must not lose its place to the others for that. */
  keepPlace(topic: string): void {
    this.runner.queue(topic).lastTurn = 0;
  }

  /** Deals the free slots out one by one, each to the queue that has the fewest. */
  private shareSlots(quotas: Map<TopicQueue, Quota>, reserved: number): number {
    let free = this.runner.concurrency - reserved;
    for (const queue of this.runner.active) free -= queue.load;
    let dealt = 0;
    for (; dealt < free; dealt++) {
      let poorest: Quota | undefined;
      let fewest = Infinity;
      for (const [queue, quota] of quotas) {
        const held = queue.load + quota.slots;
        if (held < fewest && held < queue.capacity) [poorest, fewest] = [quota, held];
      }
      if (!poorest) break;
      poorest.slots++;
    }
    return dealt;
  }

  /** Messages claimed ahead take each slot as it frees, so a topic that needs one must go first. */
  private isStarving(open: TopicQueue[], quotas: Map<TopicQueue, Quota>): boolean {
    const share = Math.ceil(this.runner.concurrency / open.length);
    return open.some(
      (queue) => !this.ahead.allows(queue) && queue.load < share && !quotas.get(queue)?.slots,
    );
  }
}
