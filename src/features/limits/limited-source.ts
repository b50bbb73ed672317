// How `perTopic` limits the concurrency and the rate of a topic, in all processes together.
//
// The processes share one cell for the topic, its ledger (ledger.ts), and change it by
// compare-and-set. The ledger lists the grant of each process, and the recent starts. A process
// takes many permits in one write and then spends them locally (permits.ts), so that a start needs
// no request.
//
// 1. The engine offers slots. If the process has too few permits for them, `quota` first takes more
//    from the ledger. It then reduces the offer to the permits that it has, so a message that waits
//    for a limit is not leased, and uses no attempt. Only a message whose permit is expected within
//    moments is claimed ahead of it (jobs-ahead.ts).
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
// `setLimits` stores an override (overrides.ts), which each write to the ledger reads first. Every
// claim reports a hash of the override, so a process also notices one on a topic that had no limit.
//
// The folder also has topic holds, which need no ledger: topic-holds.ts stores them, and
// topic-hold-source.ts enforces them. usage.ts reads ledgers and holds for the service's `stats()`
// and `get()`.
import type { Timer } from '../../core/clock.js';
import { show } from '../../core/message/show.js';
import type { Delivery, Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import { smooth } from '../../engine/run/topic-queue.js';
import {
  isAsk,
  type Claimed,
  type Emit,
  type Offer,
  type Postponement,
  type Source,
  type TopicControls,
} from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { isCell } from '../../storage/formats.js';
import { CLAIM_BYTES } from '../../storage/rules.js';
import { SourceWrapper } from '../source-wrapper.js';
import { JobsAhead } from './jobs-ahead.js';
import { isOverride } from './override-records.js';
import type { Overrides } from './overrides.js';
import type { Permits } from './permits.js';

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
 * A wait for permits that is longer than this postpones the topic instead of blocking it. A wake-up
 * cuts a postponement short, so `setLimits` can end the wait. However many wake-ups come, the
 * override is then read no more often than this.
 */
const SHORT_WAIT = 2_000;
const READ_AGAIN_AFTER = 500;

/**
 * The source that enforces `perTopic` and a topic's override. It reduces each claim to the permits
 * that this process has, and spends one permit at each start.
 */
export class LimitedSource extends SourceWrapper {
  private readonly ahead: JobsAhead;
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
  /** Whether the running jobs are likely to end soon, so that the next ones may be claimed. */
  private areJobsQuick = false;
  /** The moving averages of the milliseconds and the bytes of the jobs that have ended. */
  private readonly average = { duration: Infinity, size: Infinity };
  /** The update of the ledger that is under way. Only one may run at a time. */
  private updating?: Promise<void>;
  private timer?: Timer;
  /** Whether the latest offer was refused because every permit was assigned to a job. */
  private isPostponed = false;
  /** After a changed override could not be read, nothing is claimed until this time. */
  private unreadableUntil = 0;
  private isStopped = true;

  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly permits: Permits,
    private readonly requests: Requests,
    private readonly overrides: Overrides,
  ) {
    super(inner, topic);
    this.ahead = new JobsAhead(requests.clock, {
      usable: () => permits.usable - this.waiting.size,
      moreAt: () => permits.moreUsableAt,
      giveBack: (job) => {
        this.areJobsQuick = false;
        this.giveBack(job);
      },
    });
  }

  override blockedUntil(now: number): number {
    const until = this.permits.blockedUntil;
    const isBlocked = until > now && until - now <= SHORT_WAIT && this.nextJobsWanted === 0;
    return Math.max(isBlocked ? until : 0, this.unreadableUntil, super.blockedUntil(now));
  }

  override quota(offer: Offer) {
    if (this.isStopped) {
      this.isStopped = false;
      this.overrides.onChange.set(this.topic.name, this.readOverride);
    }
    // Ask the inner source first. If it has nothing to claim yet, as when a batch is still filling,
    // no permit is needed.
    const innerAnswer = super.quota(offer);
    const { permits, requests } = this;
    if (!isAsk(innerAnswer) || !permits.isLimited) return innerAnswer;

    const now = requests.clock.now();
    const readAgainAt = permits.readAt + SHORT_WAIT;
    if (this.longWait && readAgainAt > now) return { retryAt: readAgainAt };

    // A slot is taken only for a job that can start at once, but a start also for one that is
    // claimed ahead.
    const hasSlots = permits.limits.concurrency !== undefined;
    const mostAhead = hasSlots ? offer.ahead : Math.max(offer.ahead, this.jobsWithinLead);
    const wanted = this.waiting.size + offer.slots + (hasSlots ? 0 : mostAhead);
    this.demand = Math.max(this.demand, permits.running + wanted);
    if (hasSlots && offer.ahead === 0) this.areJobsQuick = false;
    const hasNone = permits.spare <= 0 && (permits.blockedUntil <= now || this.longWait);
    const needsMore = hasNone || (!this.isRefilled && permits.shouldRequest(wanted));
    if (needsMore && wanted > 0) return { pending: this.updating ?? this.refill(wanted) };

    this.isRefilled = false;
    const unassigned = Math.max(0, permits.spare - this.waiting.size - this.ahead.length);
    const slots = Math.min(Math.max(0, offer.slots - this.ahead.length), unassigned);
    const ahead = Math.min(mostAhead, (hasSlots ? this.nextJobsWanted : unassigned) - slots);
    if (slots === 0 && ahead <= 0) {
      this.isPostponed = true;
      return { retryAt: now + ASK_AGAIN_AFTER };
    }
    this.claimExpectedUntil = now + requests.timeout;
    return super.quota({ ...offer, slots, ahead: Math.max(0, ahead) });
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    if (!this.mayHaveOtherOverride(claimed)) return this.acceptJobs(claimed, emit);
    return this.acceptAfterRead(claimed, emit);
  }

  override tryStart(job: Job): boolean {
    this.waiting.delete(job[0]!);
    // The permit is checked first, because the inner source may count the start for its key.
    if (this.permits.usable <= 0 || !super.tryStart(job)) return false;
    this.permits.start();
    return true;
  }

  override ended(job: Job, outcomes: readonly Outcome[]): void {
    this.permits.end();
    this.areJobsQuick = true;
    this.average.duration = smooth(this.average.duration, job[0]!.duration);
    this.average.size = smooth(this.average.size, job[0]!.size);
    if (this.isStopped) this.renewOrReturn();
    super.ended(job, outcomes);
    this.useFreedPermit();
  }

  override released(delivery: Delivery, written: Outcome | undefined): void {
    if (this.waiting.delete(delivery)) this.useFreedPermit();
    super.released(delivery, written);
  }

  override withdraw(): void {
    this.ahead.giveBackAll();
    super.withdraw();
  }

  override stop(): void {
    this.isStopped = true;
    const { onChange } = this.overrides;
    if (onChange.get(this.topic.name) === this.readOverride) onChange.delete(this.topic.name);
    this.ahead.giveBackAll();
    this.demand = 0;
    this.claimExpectedUntil = 0;
    this.renewOrReturn();
    super.stop();
  }

  /** The postponement until more permits are free, if that is more than `SHORT_WAIT` away. */
  private get longWait(): Postponement | undefined {
    const retryAt = this.permits.blockedUntil;
    return retryAt - this.requests.clock.now() > SHORT_WAIT ? { retryAt } : undefined;
  }

  /**
   * How many jobs to claim so that each slot of the grant has one that follows its running job. It
   * is 0 until half of those are missing, so that one claim leases several.
   */
  private get nextJobsWanted(): number {
    const { permits, ahead, waiting } = this;
    if (!this.areJobsQuick || permits.limits.concurrency === undefined) return 0;
    if (ahead.length > permits.running / 2) return 0;
    return Math.max(0, permits.spareAfterRunning - waiting.size - ahead.length);
  }

  /**
   * How many jobs the topic's slots can finish in the time by which starts are taken early. The
   * engine's own `ahead` cannot serve for those, as it drops to 0 whenever the topic has to wait.
   */
  private get jobsWithinLead(): number {
    const { duration, size } = this.average;
    const { claimsAhead, concurrency, ready } = this.topic.route;
    if (!claimsAhead || ready || !this.areJobsQuick) return 0;
    const rounds = Math.floor(this.permits.lead / Math.max(1, duration));
    return Math.min(rounds * concurrency, Math.floor(CLAIM_BYTES / size));
  }

  /** Returns whether a claim shows another override than was read last, or could not show any. */
  private mayHaveOtherOverride({ met, records }: Claimed): boolean {
    const cell = met.find(isCell);
    if (cell) return !isOverride(cell) || cell.dueAt !== this.permits.overrideHash;
    // A claim of a topic that is paused or held reports nothing, whatever is stored.
    return this.permits.overrideHash !== undefined && records.length + met.length > 0;
  }

  /** Reads the override, and takes permits for the claimed records, before any of them starts. */
  private async acceptAfterRead(claimed: Claimed, emit: Emit): Promise<void> {
    const { permits, requests } = this;
    while (this.updating) await this.updating;
    const began = requests.clock.now();
    await this.refill(this.waiting.size + Math.min(claimed.records.length, claimed.ask.slots));
    // The claim was sized for other limits, so it is made again if the permits are too few for it.
    const isRead = permits.readAt >= began;
    if (!isRead) this.unreadableUntil = requests.clock.now() + READ_AGAIN_AFTER;
    if (isRead && permits.spare - this.waiting.size >= claimed.records.length) {
      return this.acceptJobs(claimed, emit);
    }
    this.giveBack([...claimed.messages, ...claimed.own]);
    return this.acceptJobs({ ...claimed, records: [], messages: [], own: [], met: [] }, emit);
  }

  private acceptJobs(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    if (!this.permits.isLimited) {
      this.claimExpectedUntil = 0;
      return super.accept(claimed, emit);
    }
    const stopExpectingClaim = () => {
      this.claimExpectedUntil = 0;
    };
    const emitWithPermits: Emit = (jobs) => {
      for (const [first] of jobs) this.waiting.add(first!);
      emit(jobs);
    };
    const accepting = super.accept(claimed, (jobs) => {
      if (this.isStopped) emit(jobs);
      else this.ahead.add(jobs, emitWithPermits);
    });
    if (!accepting) stopExpectingClaim();
    return accepting?.then(stopExpectingClaim);
  }

  private useFreedPermit(): void {
    if (this.ahead.length > 0) this.ahead.emitReady();
    if (!this.isPostponed) return;
    this.isPostponed = false;
    this.topic.wake();
  }

  /**
   * Called when a wake-up says that the override has changed. A process that is too busy to claim
   * thus enters its running jobs in the ledger, where they count against a new `concurrency`.
   */
  private readonly readOverride = (): void => {
    const read = async () => {
      while (this.updating) await this.updating;
      await this.update(this.waiting.size);
      this.topic.wake();
    };
    this.topic.track(read());
  };

  /** Takes permits for an offer, and keeps the timer from returning them before their claim. */
  private async refill(wanted: number): Promise<Postponement | void> {
    const { clock } = this.requests;
    const began = clock.elapsed();
    this.claimExpectedUntil = Infinity;
    await this.update(wanted);
    const keptFor = Math.max(KEEP_NEW.least, KEEP_NEW.writes * (clock.elapsed() - began));
    this.claimExpectedUntil = clock.now() + keptFor;
    this.isRefilled = true;
    return this.longWait;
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
        this.ahead.emitReady();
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
    const claimed = this.waiting.size + this.ahead.length;
    const wanted = this.isStopped ? 0 : Math.max(claimed, this.demand - permits.running);
    if (permits.needsUpdate(wanted)) void this.update(Math.max(0, Math.min(wanted, permits.spare)));
    if (this.claimExpectedUntil <= this.requests.clock.now()) this.demand = 0;
  }

  /** Keeps the timer running for as long as this process has a grant. */
  private scheduleTick(): void {
    if (!this.permits.hasGrant || this.requests.closed) {
      this.timer?.cancel();
      this.timer = undefined;
      return;
    }
    const tick = Math.min(TICK, this.topic.route.shortLockTime / 6);
    this.timer ??= this.requests.clock.after(tick, () => {
      this.timer = undefined;
      this.renewOrReturn();
      this.scheduleTick();
    });
  }
}
