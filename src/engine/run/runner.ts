import type { Timer } from '../../core/clock.js';
import type { PitstopError } from '../../core/errors.js';
import { cleanContext } from '../clean-context.js';
import type { Delivery } from '../delivery.js';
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
    for (const feature of this.shared.features) feature.ended?.(delivery, outcome);
    // The next message of a key waits for this write, so that must not wait for others.
    const expectsMore = this.running + this.waiting > 0 && delivery.record.key === undefined;
    if (!outcome || delivery.lost) this.release(delivery);
    else this.settler.add(delivery, outcome, expectsMore, this.release);
  }

  /** Calls a delivery at once, in the slot of one that is starting. */
  startBeside(delivery: Delivery, route: Route): void {
    if (!this.isFit(delivery)) return this.end(delivery, GIVE_BACK);
    const call = new Call(this.shared, delivery, route, (outcome) => {
      this.beside.delete(call);
      this.end(delivery, outcome);
    });
    this.beside.add(call);
    this.inCleanContext(() => call.start());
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
    const starts =
      route &&
      !this.hasWaitedOut(delivery) &&
      this.isFit(delivery) &&
      features.every((feature) => feature.starts?.(delivery, route) ?? true);
    if (!starts) return this.leave(delivery, GIVE_BACK, queue);

    const call = new Call(this.shared, delivery, route, (outcome) => {
      this.running--;
      queue.running.delete(call);
      queue.pace = smooth(queue.pace, delivery.duration);
      this.finished.set(queue, (this.finished.get(queue) ?? 0) + 1);
      this.leave(delivery, outcome, queue);
      this.fill();
    });
    this.running++;
    queue.running.add(call);
    this.inCleanContext(() => call.start());
  }

  private isFit({ leaseEnd, lost, successor }: Delivery): boolean {
    return this.shared.clock.now() < leaseEnd && !lost && !successor;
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
