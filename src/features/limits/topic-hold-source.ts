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

/** A hold that ends within this time is simply waited out, also by `runDue`. */
const SHORT_HOLD = 2_000;
/** However many wake-ups come, the cell of a hold is read no more often than this. */
const CONFIRM_EVERY = 1_000;

/** Claims and starts nothing of a topic while a snooze holds it. */
export class TopicHoldSource extends SourceWrapper {
  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly holds: TopicHolds,
  ) {
    super(inner, topic);
  }

  override blockedUntil(now: number): number {
    const until = this.holds.of(this.topic.name)?.until ?? 0;
    return Math.max(until - now <= SHORT_HOLD ? until : 0, super.blockedUntil(now));
  }

  /** A held topic is offered slots only after a wake-up, which may be that of a `resume`. */
  override quota(offer: Offer) {
    const hold = this.holds.of(this.topic.name);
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
      topic.track(holds.clear(topic.name));
    }
    if (!holds.of(topic.name)) return super.accept(claimed, emit);

    this.giveBack([...claimed.messages, ...claimed.own]);
    return super.accept({ ...claimed, records: [], messages: [], own: [], met: [] }, emit);
  }

  override tryStart(job: Job): boolean {
    return !this.holds.of(this.topic.name) && super.tryStart(job);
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
    const hold = this.holds.of(this.topic.name);
    if (hold) return { retryAt: hold.until };
  }
}
