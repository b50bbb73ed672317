import type { Delivery, Job } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import { claimLimit } from '../../engine/run/start-checks.js';
import {
  isAsk,
  type Claimed,
  type Emit,
  type Offer,
  type Source,
  type TopicControls,
} from '../../engine/source.js';
import { SourceWrapper } from '../source-wrapper.js';
import type { SuspectQueue } from './suspect-queue.js';

/** How often a topic that waits for a trial asks whether it still has to. */
const ASK_AGAIN_AFTER = 500;

/** Takes the suspects out of a topic's jobs, and passes them to `Trials`. */
export class SuspectSource extends SourceWrapper {
  constructor(
    inner: Source,
    topic: TopicControls,
    private readonly suspectQueue: SuspectQueue,
  ) {
    super(inner, topic);
  }

  override blockedUntil(now: number): number {
    const blockedUntil = this.suspectQueue.blocks(this.topic.name) ? now + ASK_AGAIN_AFTER : 0;
    return Math.max(blockedUntil, super.blockedUntil(now));
  }

  override quota(offer: Offer) {
    const answer = super.quota(offer);
    const waiting = this.suspectQueue.waitingIn(this.topic.name);
    if (!isAsk(answer) || waiting.length === 0) return answer;
    return { ...answer, except: [...(answer.except ?? []), ...waiting] };
  }

  override accept(claimed: Claimed, emit: Emit): Promise<void> | undefined {
    return super.accept(claimed, (jobs) => {
      const hasSuspects = jobs.some((job) => job.some(isSuspect));
      const others = hasSuspects ? jobs.flatMap((job) => this.withoutSuspects(job, emit)) : jobs;
      this.suspectQueue.claimed(this.topic.name, hasSuspects && claimed.hasMore);
      emit(others);
    });
  }

  override released(delivery: Delivery, written: Outcome | undefined): void {
    this.suspectQueue.released(delivery);
    super.released(delivery, written);
  }

  /**
   * A job is cut before its first suspect, and the rest goes back, because nothing in a job may
   * overtake what is before it. A suspect therefore gets its trial only once it leads a job.
   */
  private withoutSuspects(job: Job, emit: Emit): Job[] {
    const index = job.findIndex(isSuspect);
    if (index < 0) return [job];
    if (index > 0) {
      this.giveBack(job.slice(index));
      return [job.slice(0, index)];
    }
    const [suspect, ...behind] = job;
    this.suspectQueue.add(suspect!, this.topic, () => emit([[suspect!]]));
    for (const delivery of behind) {
      if (isSuspect(delivery)) this.suspectQueue.postpone(delivery, this.topic);
      else this.giveBack([delivery]);
    }
    return [];
  }
}

/** A suspect is on its last attempt, and every earlier attempt ended in a crash. */
function isSuspect({ record, pipeline }: Delivery): boolean {
  if (record.attempts === 1 || record.lastError) return false;
  return record.attempts === claimLimit(record, pipeline.route.retry);
}
