import type { Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type {
  Claimed,
  Emit,
  Offer,
  Postponement,
  Source,
  TopicControls,
} from '../../engine/source.js';
import { isCell } from '../../storage/formats.js';
import { SourceWrapper } from '../source-wrapper.js';
import type { TopicHolds } from './topic-holds.js';

/**
 * A hold that ends within this time blocks its topic, so the engine and `runDue` simply wait for
 * its end. A longer hold is handled in `quota`, so that a wake-up can still end it early.
 */
const SHORT_HOLD = 2_000;
/** However many wake-ups come, the cell of a hold is read no more often than this. */
const CONFIRM_EVERY = 1_000;

/**
 * The source that enforces a topic hold: while one lasts, it claims and starts nothing. It learns
 * of a hold from a snooze in this process, or from the hold's cell, which every claim reports.
 */
export class TopicHoldSource extends SourceWrapper {
  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly holds: TopicHolds,
  ) {
    super(inner, topic);
  }

  override blockedUntil(now: number): number {
    const until = this.holds.activeFor(this.topic.name)?.until ?? 0;
    const endsSoon = until - now <= SHORT_HOLD;
    return Math.max(endsSoon ? until : 0, super.blockedUntil(now));
  }

  /**
   * During a hold, the topic is offered slots only after a wake-up. That may have come from a
   * `resume` in another process, so this reads the cell again to see whether the hold still exists.
   */
  override quota(offer: Offer) {
    const hold = this.holds.activeFor(this.topic.name);
    if (!hold) return super.quota(offer);
    const { now } = this.holds;
    const confirmAt = (hold.confirmedAt ?? now) + CONFIRM_EVERY;
    if (confirmAt > now) return { retryAt: Math.min(confirmAt, hold.until) };
    return { pending: this.confirm() };
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    const { holds, topic } = this;
    const cell = claimed.met.find(isCell);
    if (cell && cell.dueAt > holds.now) {
      holds.add(topic.name, { until: cell.dueAt, confirmedAt: holds.now });
    } else if (cell) {
      topic.track(holds.deleteIfEnded(topic.name));
    }
    if (!holds.activeFor(topic.name)) return super.accept(claimed, emit);

    // The topic is held, so give back all that the claim leased. The inner sources must still be
    // told that the claim has ended.
    this.giveBack([...claimed.messages, ...claimed.own]);
    return super.accept({ ...claimed, records: [], messages: [], own: [], met: [] }, emit);
  }

  override tryStart(job: Job): boolean {
    return !this.holds.activeFor(this.topic.name) && super.tryStart(job);
  }

  override ended(job: Job, outcomes: readonly Outcome[]): void {
    for (const outcome of outcomes) {
      if (outcome.kind !== 'snooze' || !outcome.holds) continue;
      this.holds.add(this.topic.name, { until: outcome.at });
    }
    super.ended(job, outcomes);
  }

  private async confirm(): Promise<Postponement | void> {
    await this.holds.confirm(this.topic.name);
    const hold = this.holds.activeFor(this.topic.name);
    if (hold) return { retryAt: hold.until };
  }
}
