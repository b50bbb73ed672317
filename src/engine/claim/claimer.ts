import { RequestTimeout } from '../../core/deadline.js';
import { unique } from '../../core/unique.js';
import { BatchSize } from '../../requests/batch-size.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, Quota, RecordVersion } from '../../storage/storage.js';
import { Delivery } from '../delivery.js';
import { GIVE_BACK } from '../outcome.js';
import type { Runner } from '../run/runner.js';
import type { Settler } from '../settle/settler.js';
import type { Shared } from '../shared.js';
import { MAX_AHEAD } from './claim-ahead.js';
import { ClaimPlanner, type Plan, sizeOfClaim, suggestsMore } from './claim-planner.js';
import { PassedOver } from './passed-over.js';
import { screen } from './screening.js';

/** What a claim learnt of one topic. */
export interface Finding {
  topic: string;
  /** How many due records it met. */
  found: number;
  /** Whether more are likely to be due. */
  more: boolean;
}

/** Decides what to take of the due topics, leases it, and hands on what is fit to run. */
export class Claimer {
  private readonly planner: ClaimPlanner;
  private readonly passedOver: PassedOver;
  private readonly size: BatchSize;
  private lockWait = LOCK_WAIT.usual;

  constructor(
    private readonly shared: Shared,
    private readonly runner: Runner,
    private readonly settler: Settler,
  ) {
    this.planner = new ClaimPlanner(runner);
    this.passedOver = new PassedOver(shared.requests.vitals);
    this.size = new BatchSize(shared.settings.concurrency + MAX_AHEAD);
  }

  /** Whether the next claim must wait. The bell rings when that may have ended. */
  isHeldBack(now: number): boolean {
    return this.settler.isBehind(now);
  }

  plan(dueTopics: string[]): Plan {
    const { clock, features } = this.shared;
    const admitted = dueTopics.filter(
      (topic) =>
        this.settler.admits(topic) && features.every((feature) => feature.admits?.(topic) ?? true),
    );
    this.passedOver.forget(clock.now());
    return this.planner.plan(admitted, clock.elapsed(), this.size.current);
  }

  /** Takes what is due by `dueBy`, which is `now` or earlier. */
  async claim(quotas: Quota[], now: number, dueBy: number): Promise<Finding[]> {
    const { clock } = this.shared;
    const found = new Map<string, number>();
    const count = (topic: string) => found.set(topic, (found.get(topic) ?? 0) + 1);
    const began = clock.elapsed();
    const records = await this.lease({
      quotas,
      token: unique(),
      now: dueBy,
      leaseEnd: this.runner.leases.leaseEnd(now, this.lockTimeOf(quotas[0]!.topic)),
      except: this.exceptions(now),
      // It counts as found, so that the next claim follows at once and looks past it.
      passOver: (record, refusal) =>
        this.passedOver.add(record, refusal, now) && count(record.topic),
    });
    const took = clock.elapsed() - began;
    // Where one record was locked, the next is likely to be.
    this.lockWait = found.size > 0 ? LOCK_WAIT.brief : LOCK_WAIT.usual;

    const deliveries = this.toDeliveries(records);
    for (const { topic } of records) count(topic);
    const findings = quotas.map((quota) => {
      const own = found.get(quota.topic) ?? 0;
      return { topic: quota.topic, found: own, more: suggestsMore(own, [quota]) };
    });
    this.planner.claimed(quotas, deliveries, took);
    this.handOn(
      deliveries,
      took,
      findings.some(({ more }) => more),
    );
    return findings;
  }

  private async lease(claim: Claim): Promise<MessageRecord[]> {
    const { clock, requests } = this.shared;
    const began = clock.elapsed();
    let answer: Promise<MessageRecord[]> | undefined;
    try {
      const records = await requests.send(
        (storage, deadline) => (answer = storage.claim(claim, deadline)),
        { lockWait: this.lockWait },
      );
      this.size.succeeded();
      return records;
    } catch (error) {
      if (!(error instanceof RequestTimeout)) throw error;
      this.size.timedOut(sizeOfClaim(claim.quotas));
      // A backend that ignores deadlines may answer yet, and what it leased must not lie unused.
      answer?.then(
        (late) =>
          requests.closed || this.handOn(this.toDeliveries(late), clock.elapsed() - began, false),
        () => undefined,
      );
      throw error;
    }
  }

  private toDeliveries(records: MessageRecord[]): Delivery[] {
    const now = this.shared.clock.now();
    return records.map((record) => new Delivery(record, now, this.lockTimeOf(record.topic)));
  }

  private lockTimeOf(topic: string): number {
    const { routes, settings } = this.shared;
    return (routes.get(topic) ?? settings).lockTime;
  }

  private exceptions(now: number): RecordVersion[] {
    const ofFeatures = this.shared.features.flatMap((feature) => [...(feature.except?.() ?? [])]);
    return [...this.passedOver.at(now), ...this.settler.lapsed(now), ...ofFeatures];
  }

  private handOn(deliveries: Delivery[], took: number, more: boolean): void {
    const { runner } = this;
    const { features, routes } = this.shared;
    if (deliveries.length > 0) runner.leases.noteLag(took);
    let runnable: Delivery[] = [];
    for (const delivery of deliveries) {
      runner.leases.hold(delivery);
      const usable = runner.accepting && runner.leases.isSound(delivery);
      const outcome =
        screen(delivery.record, routes, delivery.claimedAt) ?? (usable ? undefined : GIVE_BACK);
      if (outcome) runner.end(delivery, outcome);
      else runnable.push(delivery);
    }
    for (const feature of features) runnable = feature.take?.(runnable, more) ?? runnable;
    runner.add(runnable);
  }
}
