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
import { isOverride } from './override-records.js';
import type { TopicHolds } from './topic-holds.js';

/**
 * A hold that ends within this time is reported by `blockedUntil`. The engine then ignores wake-ups
 * for the topic, and `runDue` waits for the end. For a longer hold, `quota` postpones the topic
 * instead. A wake-up cuts a postponement short, so `resume` can end such a hold early.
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
   * During a hold, this postpones the topic until the hold's end. An offer before then means that a
   * wake-up has come, perhaps from a `resume` in another process. So this reads the hold's cell
   * again, to see whether the hold still exists. If the cell was read within `CONFIRM_EVERY`, or is
   * not written yet, it first asks for a later offer.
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
    const cell = claimed.met.find((met) => isCell(met) && !isOverride(met));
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
