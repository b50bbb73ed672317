import type { Clock } from '../../core/clock.js';
import type { Delivery } from '../delivery.js';
import { GIVE_BACK, type Outcome } from '../outcome.js';
import type { Routes } from '../route.js';
import { Lane, smooth } from './lane.js';
import type { Runner } from './runner.js';

/** What has not started this long after its claim goes back, for another process to take. */
const MAX_WAIT = 1_000;
const MAX_IDLE_LANES = 1_000;

/** The slots of this process, and the claimed messages that wait for one. */
export class Pool {
  running = 0;
  waiting = 0;
  /** Lanes with something running or waiting. */
  readonly active = new Set<Lane>();
  private readonly lanes = new Map<string, Lane>();

  constructor(
    readonly concurrency: number,
    private readonly routes: Routes,
    private readonly runner: Runner,
    private readonly clock: Clock,
    /** A delivery has left the pool: with no outcome if nothing is to be written for it. */
    private readonly onEnd: (delivery: Delivery, outcome: Outcome | undefined, lane: Lane) => void,
  ) {}

  lane(topic: string): Lane {
    const concurrency = this.routes.get(topic)?.concurrency ?? 0;
    let lane = this.lanes.get(topic);
    if (!lane) this.lanes.set(topic, (lane = new Lane(topic, concurrency)));
    lane.concurrency = concurrency;
    return lane;
  }

  /** Topics may be unbounded, such as one for each customer. */
  prune(): void {
    if (this.lanes.size < MAX_IDLE_LANES) return;
    for (const lane of this.lanes.values())
      if (!this.active.has(lane)) this.lanes.delete(lane.topic);
  }

  add(deliveries: Delivery[]): void {
    for (const delivery of deliveries) {
      const lane = this.lane(delivery.record.topic);
      if (lane.concurrency === 0) {
        this.onEnd(delivery, GIVE_BACK, lane);
        continue;
      }
      lane.waiting.push(delivery);
      this.active.add(lane);
      this.waiting++;
    }
    this.fill();
  }

  giveBackOverdue(): void {
    const now = this.clock.now();
    this.giveBack((delivery) => now - delivery.claimedAt >= MAX_WAIT);
  }

  /** Gives back from the front of each lane, for as long as `matches` holds. */
  giveBack(matches: (delivery: Delivery) => boolean = () => true): void {
    for (const lane of this.active) {
      while (lane.waiting[0] && matches(lane.waiting[0]))
        this.leave(this.take(lane), GIVE_BACK, lane);
    }
  }

  private fill(): void {
    while (this.running < this.concurrency && this.waiting > 0) {
      const lane = this.neediest();
      if (!lane) return;
      this.start(this.take(lane), lane);
    }
  }

  /** The lane with the fewest running gets the slot, so that a backlog holds up no other topic. */
  private neediest(): Lane | undefined {
    let best: Lane | undefined;
    for (const lane of this.active) {
      if (lane.waiting.length === 0 || lane.running.size >= lane.concurrency) continue;
      if (!best || lane.running.size < best.running.size) best = lane;
    }
    // To the back, so that equals take turns.
    if (best && this.active.size > 1 && this.active.delete(best)) this.active.add(best);
    return best;
  }

  private take(lane: Lane): Delivery {
    this.waiting--;
    return lane.waiting.shift()!;
  }

  private start(delivery: Delivery, lane: Lane): void {
    const route = this.routes.get(lane.topic);
    const now = this.clock.now();
    const stale = now - delivery.claimedAt >= MAX_WAIT || now >= delivery.leaseEnd;
    if (!route || stale || delivery.lost || delivery.replaced) {
      return this.leave(delivery, GIVE_BACK, lane);
    }

    this.running++;
    lane.running.add(delivery);
    this.runner.start(delivery, route, (outcome) => {
      this.running--;
      lane.running.delete(delivery);
      lane.pace = smooth(lane.pace, delivery.duration);
      this.leave(delivery, outcome, lane);
      this.fill();
    });
  }

  private leave(delivery: Delivery, outcome: Outcome | undefined, lane: Lane): void {
    if (lane.running.size + lane.waiting.length === 0) this.active.delete(lane);
    this.onEnd(delivery, outcome, lane);
  }
}
