import type { Outline, Taking } from '../../storage/extension.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, Met } from '../../storage/storage.js';
import { Delivery, type Job } from '../delivery.js';
import { GIVE_BACK } from '../outcome.js';
import type { Pipeline } from '../pipeline.js';
import type { Runner } from '../run/runner.js';
import type { Shared } from '../shared.js';
import type { Ask } from '../source.js';
import { suggestsMore } from './claim-planner.js';

/**
 * Turns the records that one claim has leased of one topic into deliveries, and passes them through
 * the start guards and the source to the runner. A claim that is answered after its deadline is
 * handled in the same way.
 */
export class Intake {
  readonly records: MessageRecord[] = [];
  readonly met: Met[] = [];
  /** Every message that the claim or the source has leased. */
  readonly leased: Delivery[] = [];
  /** How many due records the claim has passed over, which later claims will skip. */
  passedOver = 0;
  /** What the backend has reported to `Claim.exhausted`. */
  nextDueAt?: number;
  /** What the source has reported to `Claimed.exhausted`. */
  nextDueAfterSource?: number;
  private emitted = 0;
  private sourceFoundMore = false;

  constructor(
    private readonly shared: Shared,
    private readonly runner: Runner,
    private readonly pipeline: Pipeline,
    readonly ask: Ask,
  ) {}

  /** How many due records the claim leased or passed over. It is at least 1 after `foundMore`. */
  get found(): number {
    return Math.max(this.records.length + this.passedOver, Number(this.sourceFoundMore));
  }

  get foundMost(): boolean {
    return suggestsMore(this.found, [this.ask]);
  }

  get hasMore(): boolean {
    return this.sourceFoundMore || this.foundMost;
  }

  /** How many more jobs the claimed records may still become. */
  get expectedJobs(): number {
    return this.records.length - this.emitted;
  }

  /**
   * Returns a promise only if a start guard or the source has to make a request. It never rejects.
   */
  run(claim: Claim, lockWait: number): Promise<void> | undefined {
    const { runner, pipeline, shared } = this;
    const now = shared.clock.now();
    // The last argument becomes `blocksOthers`. So in this method, `blocksOthers` means that the
    // source owns the record, as the source for keys owns a turn.
    const deliveries = this.records.map((record) =>
      this.toDelivery(record, now, pipeline.source.owns(record)),
    );
    shared.eventBus.emit('claimed', deliveries);
    const isWanted = runner.accepting && shared.pipelines.isCurrent(pipeline);
    const own: Delivery[] = [];
    // Give everything back if the engine is stopping or the pipeline has been replaced. Otherwise
    // messages go to `leased`, for the start guards. Records that the source owns skip the start
    // guards and go to `own`, unless too little of their lease is left to renew it.
    for (const delivery of deliveries) {
      if (!isWanted) runner.end(delivery, GIVE_BACK);
      else if (!delivery.blocksOthers) this.leased.push(delivery);
      else if (runner.leases.hasTimeToRenew(delivery)) own.push(delivery);
      else runner.end(delivery, GIVE_BACK);
    }
    const loading = this.loadGuards(this.leased);
    if (loading) return loading.then(() => this.passToSource(claim, own, lockWait));
    return this.passToSource(claim, own, lockWait);
  }

  private passToSource(claim: Claim, own: Delivery[], lockWait: number) {
    const { runner } = this;
    const now = this.shared.clock.now();
    const emit = (jobs: Job[]) => {
      this.emitted += jobs.length;
      runner.add(jobs);
    };
    return this.pipeline.source.accept(
      {
        ask: this.ask,
        dueBy: claim.now,
        records: this.records,
        messages: this.leased.filter((delivery) => runner.admit(delivery, now)),
        own,
        met: this.met,
        except: claim.except ?? [],
        hasMore: this.hasMore,
        lease: (outlines, { behind }) =>
          this.lease(outlines, { now: claim.now, passOver: claim.passOver, behind }, lockWait),
        leaseNew: (record) => this.leaseNew(record),
        exhausted: (nextDueAt) => {
          this.nextDueAfterSource = nextDueAt;
        },
        foundMore: () => {
          this.sourceFoundMore = true;
        },
      },
      emit,
    );
  }

  private async lease(
    outlines: readonly Outline[],
    options: Omit<Taking, 'token' | 'leaseEnd'>,
    lockWait: number,
  ): Promise<Delivery[]> {
    const { clock, requests, tokens } = this.shared;
    const { leases } = this.runner;
    const began = clock.elapsed();
    const leaseEnd = leases.leaseEnd(clock.now(), this.pipeline.route.shortLockTime);
    const taking = { ...options, token: tokens.next(), leaseEnd };
    const records = await requests.send(
      (storage, deadline) => storage.take(outlines, taking, deadline),
      { lockWait },
    );
    if (records.length > 0) leases.noteLatency(clock.elapsed() - began);
    const now = clock.now();
    const deliveries = records.map((record) => this.toDelivery(record, now, true));
    for (const delivery of deliveries) this.leased.push(delivery);
    await this.loadGuards(deliveries);
    return deliveries;
  }

  private async leaseNew(record: MessageRecord): Promise<Delivery | undefined> {
    const { clock, requests, tokens } = this.shared;
    const leaseEnd = this.runner.leases.leaseEnd(clock.now(), this.pipeline.route.shortLockTime);
    const leased = { ...record, token: tokens.next(), leaseEnd, visibleAt: leaseEnd, attempts: 1 };
    try {
      const isInserted = await requests.send((storage, deadline) =>
        storage.swap(leased.id, null, leased, deadline),
      );
      if (!isInserted) return undefined;
    } catch (error) {
      // The record may have been inserted, and would then block its key until its lease ends.
      this.runner.end(this.toDelivery(leased, clock.now(), true), GIVE_BACK);
      throw error;
    }
    this.records.push(leased);
    return this.toDelivery(leased, clock.now(), true);
  }

  /** Creates the delivery of a leased record, and starts renewing its lease. */
  private toDelivery(record: MessageRecord, now: number, blocksOthers: boolean): Delivery {
    const delivery = new Delivery(record, this.pipeline, now, blocksOthers);
    this.runner.leases.hold(delivery);
    return delivery;
  }

  private loadGuards(deliveries: readonly Delivery[]): Promise<unknown> | undefined {
    const loads = this.pipeline.guards.flatMap((guard) => guard.load?.(deliveries) ?? []);
    return loads.length > 0 ? Promise.all(loads) : undefined;
  }
}
