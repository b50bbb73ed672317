import type { Delivery, Job } from '../engine/delivery.js';
import { GIVE_BACK, type Outcome } from '../engine/outcome.js';
import type {
  Ask,
  Claimed,
  Emit,
  Offer,
  Postponement,
  Preparation,
  Source,
  TopicControls,
} from '../engine/source.js';
import type { MessageRecord } from '../storage/record.js';

/**
 * The base class for a source that wraps another. It forwards every call to the inner source, and a
 * feature overrides the methods that it needs.
 */
export abstract class SourceWrapper implements Source {
  constructor(
    private readonly inner: Source,
    protected readonly topic: TopicControls,
  ) {}

  blockedUntil(now: number): number {
    return this.inner.blockedUntil(now);
  }

  quota(offer: Offer): Ask | Postponement | Preparation {
    return this.inner.quota(offer);
  }

  owns(record: MessageRecord): boolean {
    return this.inner.owns(record);
  }

  accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    return this.inner.accept(claimed, emit);
  }

  tryStart(job: Job): boolean {
    return this.inner.tryStart(job);
  }

  ended(job: Job, outcomes: readonly Outcome[]): void {
    this.inner.ended(job, outcomes);
  }

  released(delivery: Delivery, written: Outcome | undefined): void {
    this.inner.released(delivery, written);
  }

  withdraw(): void {
    this.inner.withdraw();
  }

  stop(): void {
    this.inner.stop();
  }

  protected giveBack(deliveries: Iterable<Delivery>): void {
    for (const delivery of deliveries) this.topic.settle(delivery, GIVE_BACK);
  }
}
