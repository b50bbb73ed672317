import type { Limits } from '../../core/limits.js';
import { unique } from '../../core/unique.js';
import type { Requests } from '../../requests/requests.js';
import { cell } from '../../storage/own-record.js';
import {
  endOf,
  lastsUntil,
  type Ledger,
  ledgerIdOf,
  readLedger,
  type Starts,
  usageOf,
  withStarts,
} from './ledger.js';

/**
 * A process that waits for the permits of others reads the ledger again after one to two times
 * `poll` ms. A wait for the rate lasts at least `least` ms, so that several starts have become free
 * by the next write.
 */
const WAIT = { poll: 500, least: 100 };
/** After losing the compare-and-set this many times in a row, a process backs off briefly. */
const MAX_TRIES = 4;
/**
 * A process takes extra starts, so that few claims need a write to the ledger: enough for `claims`
 * more claims of the same size, but at most `share` of the rate's `max`.
 */
const STARTS_AHEAD = { claims: 4, share: 0.05 };
/**
 * The starts in the grant of a crashed process count as used. To limit that loss, a grant has at
 * most `share` of the rate's `max`, or the starts that the rate allows in `time` ms if those are
 * more.
 */
const MOST_STARTS = { share: 0.1, time: 250 };

/**
 * This process's grant for one topic. It takes many permits from the ledger in one write, and
 * spends them without a request. A permit consists of a slot if the topic has a `concurrency`, and
 * of a start if it has a `rate`.
 */
export class Permits {
  /** How many jobs of the topic are running in this process. */
  running = 0;
  /** The id of this process's grant in the ledger. */
  private readonly id = unique();
  /** The granted slots, including those of the running jobs. */
  private slots = 0;
  /** The granted starts that have not been spent. */
  private starts = 0;
  /** When the grant expires, or 0 if there is none. Tests in test/faults read this field. */
  private until = 0;
  /** The starts that have been made, but not yet written to the ledger. */
  private readonly unreportedStarts: Starts[] = [];
  /** The earliest times at which it is worth asking the ledger for more slots and more starts. */
  private moreSlotsAt = 0;
  private moreStartsAt = 0;
  /** When to try again, after the ledger could not be written. */
  private retryAt = 0;

  constructor(
    private readonly requests: Requests,
    private readonly topic: string,
    private readonly options: { limits: Limits; lockTime: number },
  ) {}

  /** How many more jobs may start now. It is 0 as soon as the grant may have expired. */
  get spare(): number {
    return this.requests.clock.latest() < this.until
      ? Math.min(this.spareSlots, this.spareStarts)
      : 0;
  }

  /** The time before which no job can start, unless a handler ends and frees its slot. */
  get blockedUntil(): number {
    if (this.spare > 0) return 0;
    const forSlots = this.spareSlots > 0 ? 0 : this.moreSlotsAt;
    const forStarts = this.spareStarts > 0 ? 0 : this.moreStartsAt;
    return Math.max(this.retryAt, forSlots, forStarts);
  }

  /** Whether this process has written a grant to the ledger, and has not returned it. */
  get hasGrant(): boolean {
    return this.until > 0;
  }

  /** Spends a permit for a job that is about to start. Returns `false` if none is spare. */
  start(): boolean {
    if (this.spare <= 0) return false;
    this.running++;
    if (!this.options.limits.rate) return true;
    this.starts--;
    this.unreportedStarts.push({ at: this.requests.clock.latest(), count: 1 });
    return true;
  }

  end(): void {
    this.running--;
  }

  /** Returns whether fewer than `asked` permits are spare, and the ledger may have more by now. */
  shouldRequest(asked: number): boolean {
    const now = this.requests.clock.now();
    const wanted = Math.min(asked, this.mostStarts);
    if (this.spare >= wanted || Math.max(this.blockedUntil, this.retryAt) > now) return false;
    if (this.spare <= 0) return true;
    const mayGetSlots = this.spareSlots < wanted && this.moreSlotsAt <= now;
    const mayGetStarts = this.spareStarts < wanted && this.moreStartsAt <= now;
    return mayGetSlots || mayGetStarts;
  }

  /**
   * Returns whether the grant must be written again, because a third of its time has passed, it
   * has more spare slots than `wanted`, or nothing is wanted and either no job is running or there
   * are starts to return or report.
   */
  needsUpdate(wanted: number): boolean {
    const { limits, lockTime } = this.options;
    if (!this.hasGrant || this.retryAt > this.requests.clock.now()) return false;
    const needsRenewal = this.until - this.requests.clock.now() < (lockTime * 2) / 3;
    if (needsRenewal) return true;
    const hasSurplusSlots = limits.concurrency !== undefined && this.spareSlots > wanted;
    const hasStartsToReturnOrReport =
      wanted === 0 && this.starts + this.unreportedStarts.length > 0;
    const isIdle = wanted + this.running === 0;
    return hasSurplusSlots || hasStartsToReturnOrReport || isIdle;
  }

  /**
   * Takes or returns permits, so that `wanted` are spare, as far as the limits and `mostStarts`
   * allow. The same write renews the grant and reports the starts that were made. Calls must not
   * overlap.
   */
  async update(wanted: number): Promise<void> {
    try {
      await this.write(wanted);
    } catch (error) {
      this.retryAt = this.requests.clock.now() + WAIT.poll;
      throw error;
    }
  }

  private get mostStarts(): number {
    const { rate } = this.options.limits;
    if (!rate) return Infinity;
    const share = Math.max(MOST_STARTS.share, MOST_STARTS.time / rate.per);
    return Math.max(1, Math.floor(rate.max * share));
  }

  private get spareSlots(): number {
    return this.options.limits.concurrency === undefined ? Infinity : this.slots - this.running;
  }

  private get spareStarts(): number {
    return this.options.limits.rate ? this.starts : Infinity;
  }

  private async write(wanted: number): Promise<void> {
    const { requests } = this;
    const { storage } = requests;
    const id = ledgerIdOf(this.topic);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const seen = await requests.send((_, deadline) => storage.get(id, deadline));
      const now = requests.clock.now();
      const reportedCount = this.unreportedStarts.length;
      const stored = readLedger(seen, now, this.options.limits);
      const others = stored.holders.filter((holder) => holder.id !== this.id);
      const ledger = withStarts({ ...stored, holders: others }, this.unreportedStarts, now);
      const { slots, starts } = this.computeGrant(ledger, wanted, now);
      const until = slots + starts > 0 ? now + this.options.lockTime : 0;
      if (until === 0 && !this.hasGrant) return;

      // Lower the local counts before the write. Other processes may take the returned permits as
      // soon as it is applied, so they must not be spent during the write, nor if its answer is
      // lost.
      this.slots = Math.min(this.slots, slots);
      this.starts = this.until > now ? Math.min(this.starts, starts) : 0;
      if (until > 0) ledger.holders.push({ id: this.id, slots, starts, until });
      const next = cell(id, { ...ledger }, lastsUntil(ledger));
      const version = seen?.version ?? null;
      const isWritten = await requests.send((_, deadline) =>
        storage.swap(id, version, next, deadline),
      );
      if (!isWritten) continue;

      this.unreportedStarts.splice(0, reportedCount);
      this.slots = slots;
      // Jobs that started during the write are not reported yet, so they count against this grant.
      this.starts = starts - this.unreportedStarts.length;
      this.until = until;
      return;
    }
    this.retryAt = requests.clock.now() + Math.ceil(Math.random() * WAIT.least);
  }

  /**
   * Returns the grant that this process may have, given a `ledger` with only the grants of others.
   * If that is less than it asked for, it also records when to ask again.
   */
  private computeGrant(
    ledger: Ledger,
    asked: number,
    now: number,
  ): { slots: number; starts: number } {
    const { concurrency, rate } = this.options.limits;
    const wanted = Math.min(asked, this.mostStarts);
    const used = usageOf(ledger);
    const freeSlots = Math.max(0, (concurrency ?? Infinity) - used.slots - this.running);
    const freeStarts = Math.max(0, (rate?.max ?? Infinity) - used.starts);
    const pollAt = now + Math.ceil(WAIT.poll * (1 + Math.random()));
    this.moreSlotsAt = freeSlots < wanted ? pollAt : 0;
    this.moreStartsAt = 0;
    const isLimitedByRate = rate && freeStarts < wanted && freeStarts <= freeSlots;
    if (isLimitedByRate) {
      const firstEnd = endOf(ledger.starts[0]?.at ?? now, rate.per);
      const othersMayReturnStarts = ledger.holders.some(({ starts }) => starts > 0);
      this.moreStartsAt = Math.max(
        now + WAIT.least,
        Math.min(firstEnd, othersMayReturnStarts ? pollAt : Infinity),
      );
    }

    // A job needs both a slot and a start, so the scarcer of the two decides how many are granted.
    const granted = Math.min(wanted, freeSlots, freeStarts);
    const ahead = Math.floor(
      Math.min(STARTS_AHEAD.claims * granted, (rate?.max ?? 0) * STARTS_AHEAD.share),
    );
    return {
      slots: concurrency === undefined ? 0 : this.running + granted,
      starts: rate ? Math.min(freeStarts, granted + ahead, this.mostStarts) : 0,
    };
  }
}
