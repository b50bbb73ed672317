import type { Quota } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Runner } from '../run/runner.js';
import type { TopicQueue } from '../run/topic-queue.js';
import { ClaimAhead } from './claim-ahead.js';

/** The most topics in one claim. */
const MAX_TOPICS = 16;
/**
 * In a backlog, a claim waits up to this many milliseconds for more slots to come free, so that one
 * request fills them all.
 */
const MAX_COALESCE_TIME = 25;

export interface Plan {
  /** The quotas of the next claim. There are none if a claim is not worth a request yet. */
  quotas: Quota[];
  /** In how many milliseconds to plan again, even if nothing has changed by then. */
  replanIn: number;
}

const NO_CLAIM: Plan = { quotas: [], replanIn: Infinity };

/**
 * Whether a claim that found `found` records has probably left more that are due. A claim that is
 * only a little short has more likely raced with another process than reached the end of a backlog.
 */
export function suggestsMore(found: number, quotas: readonly Omit<Quota, 'topic'>[]): boolean {
  return found * 2 > sizeOfClaim(quotas);
}

export function sizeOfClaim(quotas: readonly Omit<Quota, 'topic'>[]): number {
  return quotas.reduce((sum, { slots, ahead }) => sum + slots + ahead, 0);
}

type QueueQuota = [TopicQueue, Quota];

function isNonEmpty([, { slots, ahead }]: QueueQuota): boolean {
  return slots + ahead > 0;
}

/**
 * Keeps only the topics that have the same `lockTime` as the topic that has waited longest, because
 * a claim gives all its leases the same end.
 */
function ofOneLockTime(quotas: QueueQuota[]): QueueQuota[] {
  const [first] = quotas
    .map(([queue]) => queue)
    .sort((a, b) => a.lastClaimNumber - b.lastClaimNumber);
  return quotas.filter(([{ route }]) => route?.lockTime === first?.route?.lockTime);
}

/** Decides how many records of each due topic the next claim asks for. */
export class ClaimPlanner {
  private readonly ahead: ClaimAhead;
  private claimNumber = 0;
  private coalesceTime = 0;
  private coalesceUntil?: number;

  constructor(private readonly runner: Runner) {
    this.ahead = new ClaimAhead(runner);
  }

  /**
   * `maxSize` limits the size of the whole claim. `reserved` slots are kept free for busy topics.
   */
  plan(dueTopics: string[], elapsed: number, maxSize: number, reserved: number): Plan {
    const { runner } = this;
    this.ahead.earnCredit();
    if (dueTopics.length === 0) {
      if (runner.running === 0) this.ahead.resetCredit();
      runner.prune();
      return NO_CLAIM;
    }
    // A listener's loop pulls one message at a time, so each claim includes only one of its topics.
    const listeners = new Set<unknown>();
    const isFirstOfListener = ({ route }: TopicQueue) => {
      if (!route?.ready) return true;
      if (listeners.has(route.ready)) return false;
      listeners.add(route.ready);
      return true;
    };
    const candidates = dueTopics
      .map((topic) => runner.queue(topic))
      .filter((queue) => queue.load < queue.capacity || this.ahead.allows(queue))
      .sort((a, b) => a.load - b.load || a.lastClaimNumber - b.lastClaimNumber)
      .filter(isFirstOfListener);
    const quotas = new Map<TopicQueue, Quota>(
      candidates
        .slice(0, MAX_TOPICS)
        .map((queue) => [queue, { topic: queue.topic, slots: 0, ahead: 0 }]),
    );
    const slots = this.assignSlots(quotas, reserved);
    const ahead = this.isStarving(candidates, quotas) ? 0 : this.ahead.addToQuotas(quotas, elapsed);

    // While enough jobs are waiting to keep the slots busy, put the claim off so that it is larger.
    if (slots === 0 && (ahead === 0 || ahead < runner.waiting)) return NO_CLAIM;
    if (ahead === 0 && slots < runner.running) {
      this.coalesceUntil ??= elapsed + this.coalesceTime;
      const replanIn = Math.ceil(this.coalesceUntil - elapsed);
      if (replanIn > 0) return { ...NO_CLAIM, replanIn };
    }

    this.claimNumber++;
    const chosen = ofOneLockTime([...quotas].filter(isNonEmpty));
    let sizeLeft = maxSize;
    for (const [, quota] of chosen) {
      quota.slots = Math.min(quota.slots, sizeLeft);
      quota.ahead = Math.min(quota.ahead, sizeLeft - quota.slots);
      sizeLeft -= quota.slots + quota.ahead;
    }
    const fitted = chosen.filter(isNonEmpty);
    for (const [queue] of fitted) queue.lastClaimNumber = this.claimNumber;
    // A backend may cut a claim short when it has too many bytes. Topics with small messages go
    // first, so that large messages cannot crowd them out.
    fitted.sort(([a], [b]) => a.averageSize - b.averageSize);
    return { ...NO_CLAIM, quotas: fitted.map(([, quota]) => quota) };
  }

  /** Records that a claim of these quotas has leased `count` records in `took` milliseconds. */
  claimed(quotas: readonly Quota[], count: number, took: number): void {
    this.ahead.noteClaim(count, took);
    // A slower claim means a busier database, so it is worth waiting longer to save a request.
    this.coalesceTime = suggestsMore(count, quotas) ? Math.min(MAX_COALESCE_TIME, 2 * took) : 0;
    this.coalesceUntil = undefined;
  }

  /** Records all the messages that a claim and the topic's source have leased for one quota. */
  leased({ topic, slots }: Quota, messages: readonly Delivery[]): void {
    const queue = this.runner.queue(topic);
    queue.needsSlot = messages.length === 0 && slots === 0;
    if (messages.length === 0) return;
    queue.averageSize = messages.reduce((sum, { size }) => sum + size, 0) / messages.length;
    this.ahead.spendCredit(messages.length);
  }

  /**
   * Puts a topic first among those with the same load. Its source had to make a request before it
   * could use its offer, and that must not send it behind the other topics.
   */
  moveToFront(topic: string): void {
    this.runner.queue(topic).lastClaimNumber = 0;
  }

  /**
   * Assigns the free slots one by one, each to the queue that has the fewest. Returns how many it
   * has assigned.
   */
  private assignSlots(quotas: Map<TopicQueue, Quota>, reserved: number): number {
    let free = this.runner.concurrency - reserved;
    for (const queue of this.runner.active) free -= queue.load;
    let assigned = 0;
    for (; assigned < free; assigned++) {
      let leastServed: Quota | undefined;
      let fewest = Infinity;
      for (const [queue, quota] of quotas) {
        const slotCount = queue.load + quota.slots;
        if (slotCount < fewest && slotCount < queue.capacity) {
          leastServed = quota;
          fewest = slotCount;
        }
      }
      if (!leastServed) break;
      leastServed.slots++;
    }
    return assigned;
  }

  /**
   * Whether a topic that cannot claim ahead has less than its share of the slots, and gets none in
   * this claim. No topic may then claim ahead, because those messages would fill each slot as soon
   * as it came free.
   */
  private isStarving(candidates: TopicQueue[], quotas: Map<TopicQueue, Quota>): boolean {
    const share = Math.ceil(this.runner.concurrency / candidates.length);
    return candidates.some(
      (queue) => !this.ahead.allows(queue) && queue.load < share && !quotas.get(queue)?.slots,
    );
  }
}
