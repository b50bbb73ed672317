import { setImmediate } from 'node:timers/promises';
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

/** A job that has waited this long for a slot is given back, so that another process can run it. */
const MAX_WAIT = 1_000;
const MAX_IDLE_QUEUES = 1_000;
/** While at least this many jobs wait, the event loop gets a turn after each so many have ended. */
const YIELD_EVERY = 200;

/**
 * Gives each job a slot, calls its handler, and passes the outcomes on. Every message starts
 * through `add`, however it was claimed.
 */
export class Runner {
  readonly leases: Leases;
  /** While this is false, every job that is added is given back. */
  accepting = false;
  running = 0;
  waiting = 0;
  /** The queues that have a running or a waiting job. */
  readonly active = new Set<TopicQueue>();
  /**
   * How many handlers of each queue have ended since `ClaimAhead` last read and cleared this map.
   */
  readonly finished = new Map<TopicQueue, number>();
  private readonly queues = new Map<string, TopicQueue>();
  private readonly inCleanContext = cleanContext();
  private waitTimer?: Timer;
  private endedSinceYield = 0;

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

  /**
   * Drops the idle queues once there are many. An app can have any number of topics, such as one
   * for each customer.
   */
  prune(): void {
    if (this.queues.size < MAX_IDLE_QUEUES) return;
    for (const queue of this.queues.values()) {
      if (!this.active.has(queue)) this.queues.delete(queue.topic);
    }
  }

  /** Checks a claimed message, and ends it if it must not run. Returns whether it may run. */
  admit(delivery: Delivery, now: number): boolean {
    if (delivery.state === 'ready') return true;
    const isUsable = this.accepting && !delivery.isLost && this.leases.hasTimeToRenew(delivery);
    const outcome = checkAtClaim(delivery, now) ?? (isUsable ? undefined : GIVE_BACK);
    if (!outcome) {
      delivery.passedGuards();
      return true;
    }
    // These outcomes count as runs that took no time, so that a backlog of them is claimed ahead.
    if (outcome.kind === 'expired' || outcome.kind === 'putOff' || outcome.kind === 'set') {
      this.countFinished(this.queue(delivery.record.topic), 0);
    }
    this.end(delivery, outcome);
    return false;
  }

  /** Admits a job's deliveries in order, and returns those before the first that must not run. */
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
    this.startWaitTimer();
  }

  /** Starts waiting jobs for as long as there are free slots. */
  fill(): void {
    while (this.running < this.concurrency && this.waiting > 0) {
      const queue = this.nextQueue();
      if (!queue) return;
      this.start(this.dequeue(queue), queue);
    }
  }

  /**
   * Gives back waiting jobs from the front of each queue, and stops at the first job whose first
   * delivery does not match.
   */
  giveBack(matches: (first: Delivery) => boolean = () => true): void {
    for (const queue of this.active) {
      while (queue.waiting[0] && matches(queue.waiting[0][0]!)) {
        this.endAll(this.dequeue(queue), GIVE_BACK);
        this.onJobLeft(queue);
      }
    }
  }

  /**
   * Applies the outcome rules, and passes the outcome to the settler. The lease is renewed until
   * the outcome is written. If there is no outcome, the lease is left to expire.
   */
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
    // If the lease was lost because it expired, the message is due again.
    if (delivery.isLost) eventBus.emit('dueTimeUnknown', delivery.record.topic);
  };

  private get calls(): Call[] {
    return [...this.active].flatMap((queue) => [...queue.running]);
  }

  /**
   * Returns the queue that gets the next slot. It is the one with the fewest running jobs, so that
   * the backlog of one topic does not delay the others.
   */
  private nextQueue(): TopicQueue | undefined {
    let best: TopicQueue | undefined;
    for (const queue of this.active) {
      if (queue.waiting.length === 0 || queue.running.size >= queue.capacity) continue;
      if (!best || queue.running.size < best.running.size) best = queue;
    }
    // Move the chosen queue to the end of the set, so that ties are resolved round-robin.
    if (best && this.active.size > 1) {
      this.active.delete(best);
      this.active.add(best);
    }
    return best;
  }

  private dequeue(queue: TopicQueue): Job {
    this.waiting--;
    return queue.waiting.shift()!;
  }

  private start(queuedJob: Job, queue: TopicQueue): void {
    const { pipeline } = queuedJob[0]!;
    const job = this.recheck(queuedJob);
    if (job.length === 0 || !pipeline.source.tryStart(job)) {
      this.endAll(job, GIVE_BACK);
      return this.onJobLeft(queue);
    }

    const call = new Call(this.shared, pipeline, job, (outcomes) => {
      this.running--;
      queue.running.delete(call);
      this.countFinished(queue, job[0]!.duration);
      pipeline.source.ended(job, outcomes);
      job.forEach((delivery, index) => this.end(delivery, outcomes[index]));
      this.onJobLeft(queue);
      this.refill();
    });
    this.running++;
    queue.running.add(call);
    this.inCleanContext(() => call.start());
  }

  /**
   * Fills a slot that has come free. Handlers that await no I/O would run one after another until
   * none is left, and the driver could not send the next claim meanwhile.
   */
  private refill(): void {
    if (this.endedSinceYield === YIELD_EVERY) return;
    if (this.waiting >= YIELD_EVERY) this.endedSinceYield++;
    if (this.endedSinceYield < YIELD_EVERY) return this.fill();
    const resume = () => {
      this.endedSinceYield = 0;
      this.fill();
    };
    this.shared.background.track(setImmediate().then(resume));
  }

  /**
   * Checks a job again after its wait for a slot. Returns the deliveries that may still start, and
   * ends the others.
   */
  private recheck(job: Job): Job {
    const { clock, pipelines } = this.shared;
    const now = clock.now();
    const isStale = this.hasWaitedTooLong(job[0]!) || !pipelines.isCurrent(job[0]!.pipeline);
    const firstEnded = job.findIndex((delivery) => {
      const mustGoBack = isStale || delivery.isLost || now >= delivery.leaseEnd;
      const outcome = mustGoBack ? GIVE_BACK : checkGuards(delivery, now);
      if (outcome) this.end(delivery, outcome);
      return outcome !== undefined;
    });
    return this.cutAt(job, firstEnded);
  }

  /**
   * Returns the deliveries before `index`. The delivery at `index` has already been ended. Those
   * after it are given back, because they would otherwise overtake it.
   */
  private cutAt(job: Job, index: number): Job {
    if (index < 0) return job;
    this.endAll(job.slice(index + 1), GIVE_BACK);
    return job.slice(0, index);
  }

  private endAll(deliveries: Job, outcome: Outcome): void {
    for (const delivery of deliveries) this.end(delivery, outcome);
  }

  private countFinished(queue: TopicQueue, duration: number): void {
    queue.averageDuration = smooth(queue.averageDuration, duration);
    this.finished.set(queue, (this.finished.get(queue) ?? 0) + 1);
  }

  /** Called when a job has ended or been given back, and so has left this queue. */
  private onJobLeft(queue: TopicQueue): void {
    if (queue.running.size + queue.waiting.length === 0) this.active.delete(queue);
    this.shared.eventBus.emit('workEnded');
  }

  private startWaitTimer(): void {
    if (this.waiting === 0) return;
    this.waitTimer ??= this.shared.clock.after(MAX_WAIT / 4, () => {
      this.waitTimer = undefined;
      this.giveBack((delivery) => this.hasWaitedTooLong(delivery));
      this.startWaitTimer();
    });
  }

  private hasWaitedTooLong({ queuedAt }: Delivery): boolean {
    return this.shared.clock.elapsed() - queuedAt >= MAX_WAIT;
  }
}
