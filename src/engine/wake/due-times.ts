import { backoff } from '../../core/retry.js';

/**
 * A topic whose due time is stale is looked up as soon as there is nothing to claim, and after this
 * many milliseconds at the latest.
 */
const MAX_STALE_TIME = 250;
/**
 * After this many empty claims in a row, a topic that still looks due is claimed with a backoff.
 * Its messages can be due and yet impossible to lease, for example if a transaction has locked
 * them.
 */
const MAX_EMPTY_CLAIMS = 3;
const EMPTY_CLAIM_BACKOFF = { delay: 5, maxDelay: 1_000 };

/**
 * Keeps the time at which each topic next has something to claim, as far as this process knows.
 * Wake-ups add times, and a refresh reads them from the storage.
 *
 * A topic's time is deleted before the claim or refresh that replaces it, and `note` only ever
 * lowers a time. So the answer never overwrites a wake-up that arrived while the request was in
 * flight.
 */
export class DueTimes {
  private readonly times = new Map<string, number>();
  /** The topics whose next due time is unknown, and must be looked up. */
  private readonly stale = new Set<string>();
  /** How many claims in a row have found nothing, by topic. */
  private readonly emptyClaims = new Map<string, number>();
  /** The topics that were due, but whose source has postponed the claim. */
  private readonly deferred = new Set<string>();
  private refreshAllAt = 0;
  private staleSince = Infinity;

  note(topic: string, visibleAt: number): void {
    if (visibleAt < (this.times.get(topic) ?? Infinity)) this.times.set(topic, visibleAt);
  }

  /** Requests a refresh of all topics, no later than `time`. */
  refreshAllBy(time: number): void {
    this.refreshAllAt = Math.min(this.refreshAllAt, time);
  }

  invalidate(topic: string, now: number): void {
    this.stale.add(topic);
    this.staleSince = Math.min(this.staleSince, now);
  }

  due(now: number): string[] {
    const topics: string[] = [];
    for (const [topic, visibleAt] of this.times) if (visibleAt <= now) topics.push(topic);
    return topics;
  }

  /** Returns the earliest due time after `now`, or the time of the next full refresh if sooner. */
  next(now: number): number {
    let next = this.refreshAllAt;
    for (const visibleAt of this.times.values()) {
      if (visibleAt > now) next = Math.min(next, visibleAt);
    }
    return next;
  }

  /** Whether claims keep coming back empty from a topic that looks due. */
  isOutOfReach(topic: string): boolean {
    return (this.emptyClaims.get(topic) ?? 0) >= MAX_EMPTY_CLAIMS;
  }

  get hasStaleTopics(): boolean {
    return this.stale.size > 0;
  }

  mustRefresh(now: number): boolean {
    return now >= Math.min(this.refreshAllAt, this.staleSince + MAX_STALE_TIME);
  }

  /** Returns the topics to look up, or `undefined` for all topics. */
  beginRefresh(now: number): string[] | undefined {
    const topics = this.refreshAllAt <= now ? undefined : [...this.stale];
    this.stale.clear();
    this.staleSince = Infinity;
    for (const topic of topics ?? this.times.keys()) {
      // Delete the time, so that `endRefresh` can replace it. The exception is a topic whose claims
      // keep coming back empty (`isOutOfReach`), to which `endRefresh` gives a new backoff. If such
      // a topic is due here, a wake-up has come or its backoff has ended since its last claim. Keep
      // that time, so that the topic is claimed now and not after another backoff.
      if (!this.isOutOfReach(topic) || this.times.get(topic)! > now) this.times.delete(topic);
    }
    if (!topics) this.refreshAllAt = Infinity;
    return topics;
  }

  endRefresh(topics: string[] | undefined, found: Map<string, number>, now: number): void {
    for (const topic of topics ?? this.emptyClaims.keys()) {
      if ((found.get(topic) ?? Infinity) > now) this.emptyClaims.delete(topic);
    }
    for (const [topic, visibleAt] of found) {
      const excess = (this.emptyClaims.get(topic) ?? 0) - MAX_EMPTY_CLAIMS + 1;
      this.note(topic, excess > 0 ? now + backoff(EMPTY_CLAIM_BACKOFF, excess) : visibleAt);
    }
  }

  isDeferred(topic: string): boolean {
    return this.deferred.has(topic);
  }

  /** Called instead of `endClaim` when the topic's source has asked for no claim before `until`. */
  defer(topic: string, until: number, now: number): void {
    if (until > now) this.deferred.add(topic);
    this.note(topic, until);
  }

  /**
   * Ends the deferral of one topic or of all, because a wake-up may have removed the reason for it.
   */
  clearDeferral(topic: string | undefined): void {
    if (topic === undefined) this.deferred.clear();
    else this.deferred.delete(topic);
  }

  /** Deletes the topic's due time, and returns it. */
  beginClaim(topic: string): number {
    const dueSince = this.times.get(topic) ?? 0;
    this.deferred.delete(topic);
    this.times.delete(topic);
    return dueSince;
  }

  endClaim(topic: string, found: number, more: boolean, now: number): void {
    if (found > 0) this.emptyClaims.delete(topic);
    else this.emptyClaims.set(topic, (this.emptyClaims.get(topic) ?? 0) + 1);
    if (more) this.note(topic, now);
    else this.invalidate(topic, now);
  }

  /** Called instead of `endClaim` when the claim has left nothing due before `nextDueAt`. */
  endExhaustiveClaim(topic: string, nextDueAt: number): void {
    this.emptyClaims.delete(topic);
    this.note(topic, nextDueAt);
  }
}
