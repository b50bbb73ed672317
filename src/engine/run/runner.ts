import type { Timer } from '../../core/clock.js';
import type { PitstopError } from '../../core/errors.js';
import { cleanContext } from '../clean-context.js';
import type { Delivery, Job } from '../delivery.js';
import { GIVE_BACK, type Outcome } from '../outcome.js';
import type { Settler } from '../settle/settler.js';
import type { Shared } from '../shared.js';
import { Call } from './call.js';
import { Leases } from './leases.js';
import { checkAtClaim, checkGuards } from './start-checks.js';
import { smooth, TopicQueue } from './topic-queue.js';

/** What has not started after waiting this long goes back, for another process to take. */
const MAX_WAIT = 1_000;
const MAX_IDLE_QUEUES = 1_000;

/**
 * Gives each job a slot, calls its handler, and passes the outcomes on. Every message starts
 * through `add`, however it was claimed.
 */
export class Runner {
  readonly leases: Leases;
  /** While this is false, every job that is added goes back. */
  accepting = false;
  running = 0;
  waiting = 0;
  /** The queues with something running or waiting. */
  readonly active = new Set<TopicQueue>();
  /** How many handlers of each queue have ended, since whoever counts them last cleared this. */
  readonly finished = new Map<TopicQueue, number>();
  private readonly queues = new Map<string, TopicQueue>();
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
    if (!queue) {
      queue = new TopicQueue(topic);
      this.queues.set(topic, queue);
    }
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

  /** Checks a claimed message, and ends it if it must not run. Gives whether it may run. */
  admit(delivery: Delivery, now: number): boolean {
    if (delivery.state === 'ready') return true;
    const isUsable = this.accepting && !delivery.isLost && this.leases.isSound(delivery);
    const outcome = checkAtClaim(delivery, now) ?? (isUsable ? undefined : GIVE_BACK);
    if (!outcome) {
      delivery.passedGuards();
      return true;
    }
    // These outcomes take no time. Counting them lets claims take many of them ahead.
    if (outcome.kind === 'expired' || outcome.kind === 'putOff' || outcome.kind === 'set') {
      this.count(this.queue(delivery.record.topic), 0);
    }
    this.end(delivery, outcome);
    return false;
  }

  /** Admits the deliveries of a job in order, and gives those that may run. */
  screen(job: Job, now: number): Job {
    return this.cutAt(
      job,
      job.findIndex((delivery) => !this.admit(delivery, now)),
    );
  }

  /** Queues jobs of one topic for a slot. */
  add(jobs: readonly Job[]): void {
    if (jobs.length === 0) return;
    const { clock } = this.shared;
    const now = clock.now();
    const elapsed = clock.elapsed();
    const queue = this.queue(jobs[0]![0]!.record.topic);
    for (const given of jobs) {
      const job = this.screen(given, now);
      if (job.length === 0) continue;
      if (!this.accepting || queue.route !== job[0]!.pipeline.route) {
        this.endAll(job, GIVE_BACK);
        continue;
      }
      job[0]!.queued(elapsed);
      queue.waiting.push(job);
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

  /** Gives jobs back from the front of each queue, for as long as their first delivery `matches`. */
  giveBack(matches: (first: Delivery) => boolean = () => true): void {
    for (const queue of this.active) {
      while (queue.waiting[0] && matches(queue.waiting[0][0]!)) {
        this.endAll(this.take(queue), GIVE_BACK);
        this.left(queue);
      }
    }
  }

  /** Keeps the lease until the outcome is written. With no outcome, the lease is left to run out. */
  end(delivery: Delivery, given: Outcome | undefined): void {
    if (!given) return this.release(delivery, undefined);
    let outcome = given;
    for (const rule of delivery.pipeline.outcomeRules) {
      if (rule.outcome) outcome = rule.outcome(delivery, outcome);
    }
    this.shared.eventBus.emit('ended', delivery, outcome);
    if (delivery.isLost) return this.release(delivery, undefined);
    const expectsMore = this.running + this.waiting > 0 && !delivery.blocksOthers;
    this.settler.add(delivery, outcome, expectsMore, this.release);
  }

  abortAll(reason: PitstopError): void {
    for (const delivery of this.calls.flatMap(({ job }) => job)) delivery.abort(reason);
  }

  abandonAll(): void {
    for (const call of this.calls) call.abandon();
  }

  private readonly release = (delivery: Delivery, written: Outcome | undefined): void => {
    const { eventBus } = this.shared;
    delivery.release();
    this.leases.release(delivery);
    eventBus.emit('released', delivery, written);
    delivery.pipeline.source.released(delivery, written);
    // A lease that ran out leaves its message due.
    if (delivery.isLost) eventBus.emit('moved', delivery.record.topic);
  };

  private get calls(): Call[] {
    return [...this.active].flatMap((queue) => [...queue.running]);
  }

  /** The queue with the fewest running gets the slot, so that a backlog holds up no other topic. */
  private neediest(): TopicQueue | undefined {
    let best: TopicQueue | undefined;
    for (const queue of this.active) {
      if (queue.waiting.length === 0 || queue.running.size >= queue.capacity) continue;
      if (!best || queue.running.size < best.running.size) best = queue;
    }
    // The chosen queue goes to the back, so that equal queues take turns.
    if (best && this.active.size > 1 && this.active.delete(best)) this.active.add(best);
    return best;
  }

  private take(queue: TopicQueue): Job {
    this.waiting--;
    return queue.waiting.shift()!;
  }

  private start(waited: Job, queue: TopicQueue): void {
    const { pipeline } = waited[0]!;
    const job = this.recheck(waited);
    if (job.length === 0 || !pipeline.source.tryStart(job)) {
      this.endAll(job, GIVE_BACK);
      return this.left(queue);
    }

    const call = new Call(this.shared, pipeline, job, (outcomes) => {
      this.running--;
      queue.running.delete(call);
      this.count(queue, job[0]!.duration);
      pipeline.source.ended(job, outcomes);
      job.forEach((delivery, index) => this.end(delivery, outcomes[index]));
      this.left(queue);
      this.fill();
    });
    this.running++;
    queue.running.add(call);
    this.inCleanContext(() => call.start());
  }

  /** Gives the part of a job that may still start after its wait for a slot, and ends the rest. */
  private recheck(job: Job): Job {
    const { clock, pipelines } = this.shared;
    const now = clock.now();
    const isStale = this.hasWaitedOut(job[0]!) || !pipelines.isCurrent(job[0]!.pipeline);
    const unfit = job.findIndex((delivery) => {
      const mustGoBack = isStale || delivery.isLost || now >= delivery.leaseEnd;
      const outcome = mustGoBack ? GIVE_BACK : checkGuards(delivery, now);
      if (outcome) this.end(delivery, outcome);
      return outcome !== undefined;
    });
    return this.cutAt(job, unfit);
  }

  /** The delivery at `index` has been ended. Those behind it go back, or they would overtake it. */
  private cutAt(job: Job, index: number): Job {
    if (index < 0) return job;
    this.endAll(job.slice(index + 1), GIVE_BACK);
    return job.slice(0, index);
  }

  private endAll(deliveries: Job, outcome: Outcome): void {
    for (const delivery of deliveries) this.end(delivery, outcome);
  }

  private count(queue: TopicQueue, duration: number): void {
    queue.pace = smooth(queue.pace, duration);
    this.finished.set(queue, (this.finished.get(queue) ?? 0) + 1);
  }

  /** A job has left this queue. */
  private left(queue: TopicQueue): void {
    if (queue.running.size + queue.waiting.length === 0) this.active.delete(queue);
    this.shared.eventBus.emit('room');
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
