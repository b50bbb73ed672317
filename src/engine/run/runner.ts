import type { Timer } from '../../core/clock.js';
import type { PitstopError } from '../../core/errors.js';
import { cleanContext } from '../clean-context.js';
import type { Delivery } from '../delivery.js';
import { screenedBy } from '../feature.js';
import { GIVE_BACK, type Outcome } from '../outcome.js';
import type { Route } from '../route.js';
import type { Settler } from '../settle/settler.js';
import type { Shared } from '../shared.js';
import { Call } from './call.js';
import { Leases } from './leases.js';
import { smooth, TopicQueue } from './topic-queue.js';

/** What has not started after waiting this long goes back, for another process to take. */
const MAX_WAIT = 1_000;
const MAX_IDLE_QUEUES = 1_000;

/** Gives each claimed message a slot, calls its handlers, and passes the outcome on. */
export class Runner {
  readonly leases: Leases;
  /** While it is not, whatever is added goes back. */
  accepting = false;
  running = 0;
  waiting = 0;
  /** The queues with something running or waiting. */
  readonly active = new Set<TopicQueue>();
  /** How many handlers of each queue have ended, since whoever counts them last cleared this. */
  readonly finished = new Map<TopicQueue, number>();
  private readonly queues = new Map<string, TopicQueue>();
  /** Calls that share the slot of another. */
  private readonly beside = new Set<Call>();
  private readonly inCleanContext = cleanContext();
  private waitTimer?: Timer;

  constructor(
    private readonly shared: Shared,
    private readonly settler: Settler,
  ) {
    this.leases = new Leases(shared);
  }

  get concurrency(): number {
    return this.shared.settings.concurrency;
  }

  queue(topic: string): TopicQueue {
    let queue = this.queues.get(topic);
    if (!queue) this.queues.set(topic, (queue = new TopicQueue(topic)));
    queue.route = this.shared.routes.get(topic);
    return queue;
  }

  /** Topics may be unbounded, such as one for each customer. */
  prune(): void {
    if (this.queues.size < MAX_IDLE_QUEUES) return;
    for (const queue of this.queues.values()) {
      if (!this.active.has(queue)) this.queues.delete(queue.topic);
    }
  }

  add(deliveries: Delivery[]): void {
    const elapsed = this.shared.clock.elapsed();
    for (const delivery of deliveries) {
      const queue = this.queue(delivery.record.topic);
      if (!this.accepting || !queue.route) {
        this.end(delivery, GIVE_BACK);
        continue;
      }
      delivery.queuedAt = elapsed;
      queue.waiting.push(delivery);
      this.active.add(queue);
      this.waiting++;
    }
    this.fill();
    this.watchWaiting();
  }

  /** Starts what waits, for as long as there are slots. */
  fill(): void {
    while (this.running < this.concurrency && this.waiting > 0) {
      const queue = this.neediest();
      if (!queue) return;
      this.start(this.take(queue), queue);
    }
  }

  /** Gives back from the front of each queue, for as long as `matches` holds. */
  giveBack(matches: (delivery: Delivery) => boolean = () => true): void {
    for (const queue of this.active) {
      while (queue.waiting[0] && matches(queue.waiting[0])) {
        this.leave(this.take(queue), GIVE_BACK, queue);
      }
    }
  }

  /** Keeps the lease until the outcome is written. With no outcome, it is left to run out. */
  end(delivery: Delivery, outcome: Outcome | undefined): void {
    const { features } = this.shared;
    for (const feature of features) {
      if (outcome?.kind === 'retry' && feature.retries)
        outcome = feature.retries(delivery, outcome);
    }
    for (const feature of features) feature.ended?.(delivery, outcome);
    // The next message of a key waits for this write, so that must not wait for others.
    const expectsMore = this.running + this.waiting > 0 && delivery.record.key === undefined;
    if (!outcome || delivery.lost) this.release(delivery);
    else this.settler.add(delivery, outcome, expectsMore, this.release);
  }

  /** Ends one that needs no slot. Where many such come together, claims are to take them ahead. */
  screenOut(delivery: Delivery, outcome: Outcome): void {
    if (outcome.kind === 'expired' || outcome.kind === 'putOff' || outcome.kind === 'set') {
      this.count(this.queue(delivery.record.topic), 0);
    }
    this.end(delivery, outcome);
  }

  /** Calls a delivery at once, in the slot of one that is starting. Gives whether it did. */
  startBeside(delivery: Delivery, route: Route): boolean {
    const unfit = this.objectionTo(delivery, route);
    if (unfit) {
      this.end(delivery, unfit);
      return false;
    }
    const call = new Call(this.shared, delivery, route, (outcome) => {
      this.beside.delete(call);
      this.end(delivery, outcome);
    });
    this.beside.add(call);
    this.inCleanContext(() => call.start());
    return true;
  }

  abortAll(reason: PitstopError): void {
    for (const { delivery } of this.calls) delivery.abort(reason);
  }

  abandonAll(): void {
    for (const call of this.calls) call.abandon();
  }

  private readonly release = (delivery: Delivery): void => {
    this.leases.release(delivery);
    for (const feature of this.shared.features) feature.released?.(delivery);
    // A lease that ran out leaves its message due.
    if (delivery.lost) this.shared.bell.emit('moved', delivery.record.topic);
  };

  private get calls(): Call[] {
    return [...this.active].flatMap((queue) => [...queue.running]).concat(...this.beside);
  }

  /** The queue with the fewest running gets the slot, so that a backlog holds up no other topic. */
  private neediest(): TopicQueue | undefined {
    let best: TopicQueue | undefined;
    for (const queue of this.active) {
      if (queue.waiting.length === 0 || queue.running.size >= queue.capacity) continue;
      if (!best || queue.running.size < best.running.size) best = queue;
    }
    // To the back, so that equals take turns.
    if (best && this.active.size > 1 && this.active.delete(best)) this.active.add(best);
    return best;
  }

  private take(queue: TopicQueue): Delivery {
    this.waiting--;
    return queue.waiting.shift()!;
  }

  private start(delivery: Delivery, queue: TopicQueue): void {
    const { features, routes } = this.shared;
    const route = routes.get(queue.topic);
    if (!route || this.hasWaitedOut(delivery)) return this.leave(delivery, GIVE_BACK, queue);
    const unfit = this.objectionTo(delivery, route);
    const starts = !unfit && features.every((feature) => feature.starts?.(delivery, route) ?? true);
    if (!starts) return this.leave(delivery, unfit ?? GIVE_BACK, queue);

    const call = new Call(this.shared, delivery, route, (outcome) => {
      this.running--;
      queue.running.delete(call);
      this.count(queue, delivery.duration);
      this.leave(delivery, outcome, queue);
      this.fill();
    });
    this.running++;
    queue.running.add(call);
    this.inCleanContext(() => call.start());
  }

  private objectionTo(delivery: Delivery, route: Route): Outcome | undefined {
    const { clock, features } = this.shared;
    const [now, { leaseEnd, lost, successor }] = [clock.now(), delivery];
    // With `maxWait` the successor counts from its own store, so this one is still owed.
    const isReplaced = successor && successor.terms?.maxWait === undefined;
    if (now >= leaseEnd || lost || isReplaced) return GIVE_BACK;
    return screenedBy(features, delivery, route, now);
  }

  private count(queue: TopicQueue, duration: number): void {
    queue.pace = smooth(queue.pace, duration);
    this.finished.set(queue, (this.finished.get(queue) ?? 0) + 1);
  }

  private leave(delivery: Delivery, outcome: Outcome | undefined, queue: TopicQueue): void {
    if (queue.running.size + queue.waiting.length === 0) this.active.delete(queue);
    this.end(delivery, outcome);
    this.shared.bell.emit('room');
  }

  private watchWaiting(): void {
    if (this.waiting === 0) return;
    this.waitTimer ??= this.shared.clock.after(MAX_WAIT / 4, () => {
      this.waitTimer = undefined;
      this.giveBack((delivery) => this.hasWaitedOut(delivery));
      this.watchWaiting();
    });
  }

  private hasWaitedOut({ queuedAt }: Delivery): boolean {
    return this.shared.clock.elapsed() - queuedAt >= MAX_WAIT;
  }
}
