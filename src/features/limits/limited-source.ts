// How `perTopic` limits the concurrency and the rate of a topic, in all processes together.
//
// The processes share one cell for the topic, its ledger (ledger.ts), and change it by
// compare-and-set. The ledger lists the grant of each process, and the recent starts. A process
// takes many permits in one write and then spends them locally (permits.ts), so that a start needs
// no request.
//
// 1. The engine offers slots. If the process has too few permits for them, `quota` first takes more
//    from the ledger. It then reduces the offer to the permits that it has, so a message that waits
//    for a limit is not leased, and uses no attempt.
// 2. `tryStart` spends a permit when a job starts. If there is none, for example because the grant
//    has expired, the job is given back.
// 3. `ended` frees the job's share of `concurrency`, which this process can use again at once. A
//    permit counts against `rate` from when it is taken. The next write reports the time of its
//    start, and it then counts until `per` after that time.
// 4. While the process has a grant, a timer renews it, and returns the permits that no offer has
//    wanted since the previous tick.
//
// A grant expires after `lockTime`, as a lease does. That frees the slots of a crashed process, but
// all the starts in its grant count as made. No process is told when another returns permits, so a
// process that waits for them polls the ledger.
//
// The folder also has topic holds, which need no ledger: topic-holds.ts stores them, and
// topic-hold-source.ts enforces them. usage.ts reads ledgers and holds for the service's `stats()`
// and `get()`.
import type { Timer } from '../../core/clock.js';
import type { Limits } from '../../core/limits.js';
import { show } from '../../core/message/show.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import {
  isAsk,
  type Claimed,
  type Emit,
  type Offer,
  type Source,
  type TopicControls,
} from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { SourceWrapper } from '../source-wrapper.js';
import { Permits } from './permits.js';

/** The longest interval of the timer that renews the grant and returns unwanted permits. */
const TICK = 200;
/** How soon to get a new offer when all spare permits are reserved for jobs that wait to start. */
const ASK_AGAIN_AFTER = 100;
/**
 * How long new permits are kept for the claim that wanted them: `writes` times as long as it took
 * to get them, and at least `least` ms. On a slow database they would otherwise be returned before
 * that claim is made.
 */
const KEEP_NEW = { writes: 4, least: 1_000 };

/**
 * The source that enforces `perTopic`. It reduces each claim to the permits that this process has,
 * and spends one permit at each start.
 */
export class LimitedSource extends SourceWrapper {
  private readonly permits: Permits;
  /** The first delivery of each job that has been emitted, but not yet started or given back. */
  private readonly waiting = new Set<Delivery>();
  /**
   * The most permits that an offer has needed since the last tick at which no claim was expected,
   * including those of the running and waiting jobs.
   */
  private demand = 0;
  /** A claim is expected or under way until this time, so `demand` must not be reset before it. */
  private claimExpectedUntil = 0;
  /**
   * Whether `refill` has just run, so that the next claim uses the permits that it got, even if
   * they are fewer than were wanted. Otherwise a process could keep asking for more, and never
   * claim.
   */
  private isRefilled = false;
  /** The update of the ledger that is under way. Only one may run at a time. */
  private updating?: Promise<void>;
  private timer?: Timer;
  private isStopped = false;

  constructor(
    inner: Source,
    topic: TopicControls,
    limits: Limits,
    private readonly requests: Requests,
  ) {
    super(inner, topic);
    this.permits = new Permits(requests, topic.name, { limits, lockTime: topic.route.lockTime });
  }

  override blockedUntil(now: number): number {
    return Math.max(this.permits.blockedUntil, super.blockedUntil(now));
  }

  override quota(offer: Offer) {
    // Ask the inner source first. If it has nothing to claim yet, as when a batch is still filling,
    // no permit is needed.
    const innerAnswer = super.quota(offer);
    if (!isAsk(innerAnswer)) return innerAnswer;

    const { permits, requests } = this;
    const waiting = this.waiting.size;
    const wanted = waiting + offer.slots;
    this.isStopped = false;
    this.demand = Math.max(this.demand, permits.running + wanted);
    const needsMore = permits.spare <= 0 || (!this.isRefilled && permits.shouldRequest(wanted));
    if (needsMore) return { pending: this.updating ?? this.refill(wanted) };

    this.isRefilled = false;
    const slots = Math.min(offer.slots, permits.spare - waiting);
    if (slots <= 0) return { retryAt: requests.clock.now() + ASK_AGAIN_AFTER };
    this.claimExpectedUntil = requests.clock.now() + requests.timeout;
    return super.quota({ ...offer, slots });
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const stopExpectingClaim = () => {
      this.claimExpectedUntil = 0;
    };
    const accepting = super.accept(claimed, (jobs) => {
      for (const [first] of jobs) this.waiting.add(first!);
      emit(jobs);
    });
    if (!accepting) stopExpectingClaim();
    return accepting?.then(stopExpectingClaim);
  }

  override tryStart(job: Job): boolean {
    this.waiting.delete(job[0]!);
    return super.tryStart(job) && this.permits.start();
  }

  override ended(job: Job, outcomes: readonly Outcome[]): void {
    this.permits.end();
    if (this.isStopped) this.renewOrReturn();
    super.ended(job, outcomes);
  }

  override released(delivery: Delivery, written: Outcome | undefined): void {
    this.waiting.delete(delivery);
    super.released(delivery, written);
  }

  override stop(): void {
    this.isStopped = true;
    this.demand = 0;
    this.claimExpectedUntil = 0;
    this.renewOrReturn();
    super.stop();
  }

  /** Takes permits for an offer, and keeps the timer from returning them before their claim. */
  private async refill(wanted: number): Promise<void> {
    const { clock } = this.requests;
    const began = clock.elapsed();
    this.claimExpectedUntil = Infinity;
    await this.update(wanted);
    const keptFor = Math.max(KEEP_NEW.least, KEEP_NEW.writes * (clock.elapsed() - began));
    this.claimExpectedUntil = clock.now() + keptFor;
    this.isRefilled = true;
  }

  /** Calls `Permits.update`, and reports a failure. It never rejects. */
  private update(wanted: number): Promise<void> {
    const { storageHealth } = this.requests;
    const action = `keep the limits of topic ${show(this.topic.name)}`;
    this.updating = this.permits
      .update(wanted)
      .then(
        () => storageHealth.clear(action),
        (error) => storageHealth.failedTemporarily(action, error),
      )
      .then(() => {
        this.updating = undefined;
        if (this.isStopped) this.renewOrReturn();
        this.scheduleTick();
      });
    this.topic.track(this.updating);
    return this.updating;
  }

  /**
   * Renews the permits that are in use or wanted, and returns the others. It asks for no more
   * slots, though a renewal may add starts for later claims.
   */
  private renewOrReturn(): void {
    const { permits } = this;
    if (this.updating) return;
    const wanted = this.isStopped ? 0 : Math.max(this.waiting.size, this.demand - permits.running);
    if (permits.needsUpdate(wanted)) void this.update(Math.min(wanted, permits.spare));
    if (this.claimExpectedUntil <= this.requests.clock.now()) this.demand = 0;
  }

  /** Keeps the timer running for as long as this process has a grant. */
  private scheduleTick(): void {
    if (!this.permits.hasGrant || this.requests.closed) {
      this.timer?.cancel();
      this.timer = undefined;
      return;
    }
    const tick = Math.min(TICK, this.topic.route.lockTime / 6);
    this.timer ??= this.requests.clock.after(tick, () => {
      this.timer = undefined;
      this.renewOrReturn();
      this.scheduleTick();
    });
  }
}
