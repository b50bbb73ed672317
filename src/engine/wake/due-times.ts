import { backoff } from '../../core/retry.js';

/** A topic in doubt is looked up as soon as there is nothing to claim, and within this at most. */
const DOUBT_FOR = 250;
/** Messages can be due yet out of reach, such as locked by a transaction. */
const FUTILE_CLAIMS = 3;
const FUTILE_BACKOFF = { delay: 5, maxDelay: 1_000 };

/**
 * When each topic next has something to claim, as far as this process knows. An entry is dropped
 * before the request that renews it, so a wake-up that arrives meanwhile is never overwritten.
 */
export class DueTimes {
  private readonly times = new Map<string, number>();
  private readonly doubtful = new Set<string>();
  private readonly futile = new Map<string, number>();
  /** Topics that were due, and that their source has left for later. */
  private readonly deferred = new Set<string>();
  private surveyAt = 0;
  private doubtSince = Infinity;

  note(topic: string, visibleAt: number): void {
    if (visibleAt < (this.times.get(topic) ?? Infinity)) this.times.set(topic, visibleAt);
  }

  /** Asks for every topic to be looked up, no later than `time`. */
  surveyBy(time: number): void {
    this.surveyAt = Math.min(this.surveyAt, time);
  }

  doubt(topic: string, now: number): void {
    this.doubtful.add(topic);
    this.doubtSince = Math.min(this.doubtSince, now);
  }

  due(now: number): string[] {
    const topics: string[] = [];
    for (const [topic, visibleAt] of this.times) if (visibleAt <= now) topics.push(topic);
    return topics;
  }

  /** The next moment, after `now`, at which there is something to do. */
  next(now: number): number {
    let next = this.surveyAt;
    for (const visibleAt of this.times.values())
      if (visibleAt > now) next = Math.min(next, visibleAt);
    return next;
  }

  /** Whether claims keep coming back empty from a topic that looks due. */
  isOutOfReach(topic: string): boolean {
    return (this.futile.get(topic) ?? 0) >= FUTILE_CLAIMS;
  }

  get hasDoubts(): boolean {
    return this.doubtful.size > 0;
  }

  mustSurvey(now: number): boolean {
    return now >= Math.min(this.surveyAt, this.doubtSince + DOUBT_FOR);
  }

  /** Gives the topics to look up, or `undefined` for all. */
  beginSurvey(now: number): string[] | undefined {
    const topics = this.surveyAt <= now ? undefined : [...this.doubtful];
    this.doubtful.clear();
    this.doubtSince = Infinity;
    for (const topic of topics ?? this.times.keys()) {
      // The answer would put such a topic off, though a wake-up has come for it since its last claim.
      if (!this.isOutOfReach(topic) || this.times.get(topic)! > now) this.times.delete(topic);
    }
    if (!topics) this.surveyAt = Infinity;
    return topics;
  }

  endSurvey(topics: string[] | undefined, found: Map<string, number>, now: number): void {
    for (const topic of topics ?? this.futile.keys()) {
      if ((found.get(topic) ?? Infinity) > now) this.futile.delete(topic);
    }
    for (const [topic, visibleAt] of found) {
      const excess = (this.futile.get(topic) ?? 0) - FUTILE_CLAIMS + 1;
      this.note(topic, excess > 0 ? now + backoff(FUTILE_BACKOFF, excess) : visibleAt);
    }
  }

  isDeferred(topic: string): boolean {
    return this.deferred.has(topic);
  }

  /** In place of `endClaim`, when nothing of the topic was asked for. */
  defer(topic: string, until: number, now: number): void {
    if (until > now) this.deferred.add(topic);
    this.note(topic, until);
  }

  /** A wake-up, for one topic or for all, may have changed why a topic was left for later. */
  reconsider(topic: string | undefined): void {
    if (topic === undefined) this.deferred.clear();
    else this.deferred.delete(topic);
  }

  /** Gives the time that was noted for the topic. */
  beginClaim(topic: string): number {
    const dueSince = this.times.get(topic) ?? 0;
    this.deferred.delete(topic);
    this.times.delete(topic);
    return dueSince;
  }

  endClaim(topic: string, found: number, more: boolean, now: number): void {
    if (found > 0) this.futile.delete(topic);
    else this.futile.set(topic, (this.futile.get(topic) ?? 0) + 1);
    if (more) this.note(topic, now);
    else this.doubt(topic, now);
  }
}
