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

/** Permits that no claim has wanted for this long go back. */
const TICK = 200;
/** How soon to ask again when the only spare permits are kept for jobs that have yet to start. */
const ASK_AGAIN_AFTER = 100;
/** New permits are kept for their claim for as long as a few writes take, and no less than this. */
const KEEP_NEW = { writes: 4, least: 1_000 };

/** Keeps `perTopic`: a claim is cut down to the permits that this process has, and a start spends one. */
export class LimitedSource extends SourceWrapper {
  private readonly permits: Permits;
  /** The first delivery of each job that has been emitted, and is yet to start or to go back. */
  private readonly waiting = new Set<Delivery>();
  /** The most jobs that offers have wanted running at once, since the last tick. */
  private demand = 0;
  /** A claim is expected until this time, so the demand must not be forgotten before then. */
  private claimExpectedUntil = 0;
  /** Whether the ledger has given all that it can for the next claim. */
  private isRefilled = false;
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
    // A batch that is still filling needs no permit yet.
    const unlimited = super.quota(offer);
    if (!isAsk(unlimited)) return unlimited;

    const { permits, requests } = this;
    const waiting = this.waiting.size;
    const wanted = waiting + offer.slots;
    this.isStopped = false;
    this.demand = Math.max(this.demand, permits.running + wanted);
    const needsMore = permits.spare <= 0 || (!this.isRefilled && permits.lacks(wanted));
    if (needsMore) return { pending: this.updating ?? this.refill(wanted) };

    this.isRefilled = false;
    const slots = Math.min(offer.slots, permits.spare - waiting);
    if (slots <= 0) return { retryAt: requests.clock.now() + ASK_AGAIN_AFTER };
    this.claimExpectedUntil = requests.clock.now() + requests.timeout;
    return super.quota({ ...offer, slots });
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const finish = () => {
      this.claimExpectedUntil = 0;
    };
    const accepting = super.accept(claimed, (jobs) => {
      for (const [first] of jobs) this.waiting.add(first!);
      emit(jobs);
    });
    if (!accepting) finish();
    return accepting?.then(finish);
  }

  override tryStart(job: Job): boolean {
    this.waiting.delete(job[0]!);
    return super.tryStart(job) && this.permits.start();
  }

  override ended(job: Job, outcomes: readonly Outcome[]): void {
    this.permits.end();
    if (this.isStopped) this.tidy();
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
    this.tidy();
    super.stop();
  }

  private async refill(wanted: number): Promise<void> {
    const { clock } = this.requests;
    const began = clock.elapsed();
    this.claimExpectedUntil = Infinity;
    await this.update(wanted);
    const keptFor = Math.max(KEEP_NEW.least, KEEP_NEW.writes * (clock.elapsed() - began));
    this.claimExpectedUntil = clock.now() + keptFor;
    this.isRefilled = true;
  }

  /** Takes or gives back permits, so as to have so many spare. It never rejects. */
  private update(wanted: number): Promise<void> {
    const { storageHealth } = this.requests;
    const action = `keep the limits of topic ${show(this.topic.name)}`;
    this.updating = this.permits
      .update(wanted)
      .then(
        () => storageHealth.settled(action),
        (error) => storageHealth.faltered(action, error),
      )
      .then(() => {
        this.updating = undefined;
        if (this.isStopped) this.tidy();
        this.arm();
      });
    this.topic.track(this.updating);
    return this.updating;
  }

  /** Renews the permits that are in use, and gives back the others. */
  private tidy(): void {
    const { permits } = this;
    if (this.updating) return;
    const wanted = this.isStopped ? 0 : Math.max(this.waiting.size, this.demand - permits.running);
    if (permits.isStale(wanted)) void this.update(Math.min(wanted, permits.spare));
    if (this.claimExpectedUntil <= this.requests.clock.now()) this.demand = 0;
  }

  private arm(): void {
    if (!this.permits.holdsAny || this.requests.closed) {
      this.timer?.cancel();
      this.timer = undefined;
      return;
    }
    const tick = Math.min(TICK, this.topic.route.lockTime / 6);
    this.timer ??= this.requests.clock.after(tick, () => {
      this.timer = undefined;
      this.tidy();
      this.arm();
    });
  }
}
