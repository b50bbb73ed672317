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

/** How often a topic that `SuspectQueue` blocks checks whether it is still blocked. */
const ASK_AGAIN_AFTER = 500;

/**
 * Removes the suspects from a topic's jobs and passes them to `SuspectQueue`. It also makes claims
 * skip the suspects that wait there.
 */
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
   * Returns the part of a job before its first suspect, and gives back the rest, because no message
   * may overtake an earlier one of its job. So a suspect is added to the queue only when it is the
   * first of a job, and it then runs as a job of its own.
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

/**
 * A suspect is on its last attempt, and every earlier attempt ended in a crash, so it has no
 * `lastError`.
 */
function isSuspect({ record, pipeline }: Delivery): boolean {
  if (record.attempts === 1 || record.lastError) return false;
  return record.attempts === claimLimit(record, pipeline.route.retry);
}
