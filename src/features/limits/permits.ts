import { type Limits, withOverride } from '../../core/limits.js';
import { unique } from '../../core/unique.js';
import type { TopicControls } from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import { cell } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';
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
import { overrideIdOf, readOverride } from './override-records.js';

/**
 * A process that waits for the permits of others reads the ledger again after one to two times
 * `poll` ms. A wait for the rate lasts at least `least` ms, so that several starts have become free
 * by the next write.
 */
const WAIT = { poll: 500, least: 100 };
/**
 * If the rate allows at least `starts` starts in `time` ms, a process also takes those that become
 * free within that time, and claims their messages. Each can then start at the moment at which it
 * is allowed, and not only after the next write and the next claim.
 */
const LEAD = { time: 250, starts: 50 };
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
  /** The limits in force, as far as this process knows. */
  limits: Limits;
  /** The `dueAt` of the topic's override as it was last read, or `undefined` if it had none. */
  overrideHash?: number;
  /** When the ledger and the override were last read. */
  readAt = -Infinity;
  /** The id of this process's grant. It begins with the origin, by which `reclaim` finds it. */
  private readonly id: string;
  /** The granted slots, including those of the running jobs. */
  private slots = 0;
  /** How many slots the grants of others leave. It is below `slots` after a limit was lowered. */
  private slotsLeft = Infinity;
  /** The granted starts that have not been spent. */
  private starts = 0;
  /** The part of `starts` that may be spent only from a later time, earliest first. */
  private laterStarts: Starts[] = [];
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
    private readonly topic: TopicControls,
    origin: string,
  ) {
    this.id = origin + unique();
    this.limits = withOverride(topic.route.perTopic);
  }

  get isLimited(): boolean {
    return this.limits.concurrency !== undefined || this.limits.rate !== undefined;
  }

  /** How many milliseconds before their time this process takes starts. */
  get lead(): number {
    const { rate } = this.limits;
    return rate && (rate.max * LEAD.time) / rate.per >= LEAD.starts ? LEAD.time : 0;
  }

  /** How many permits are not spent. It is 0 as soon as the grant may have expired. */
  get spare(): number {
    if (!this.isLimited) return Infinity;
    return this.isValid ? Math.min(this.spareSlots, this.spareStarts) : 0;
  }

  /** How many more jobs may start at this moment. */
  get usable(): number {
    const now = this.requests.clock.now();
    let starts = this.spareStarts;
    for (const { at, count } of this.laterStarts) if (at > now) starts -= count;
    return Math.min(this.spare, starts);
  }

  /** When `usable` next grows without a write, or `Infinity`. */
  get moreUsableAt(): number {
    const now = this.requests.clock.now();
    return this.laterStarts.find(({ at }) => at > now)?.at ?? Infinity;
  }

  /** How many more jobs could start if each running job ended and passed its slot on. */
  get spareAfterRunning(): number {
    return this.isValid ? Math.min(this.spareSlots + this.running, this.spareStarts) : 0;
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

  /** Spends a permit for a job that is about to start. One must be `usable`. */
  start(): void {
    this.running++;
    if (!this.limits.rate) return;
    this.starts--;
    this.unreportedStarts.push({ at: this.requests.clock.latest(), count: 1 });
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
    const lockTime = this.topic.route.shortLockTime;
    if (!this.hasGrant || this.retryAt > this.requests.clock.now()) return false;
    const needsRenewal = this.until - this.requests.clock.now() < (lockTime * 2) / 3;
    if (needsRenewal) return true;
    const hasSurplusSlots =
      this.slots - this.running > Math.max(0, Math.min(wanted, this.spareSlots));
    const hasStartsToReturnOrReport =
      wanted === 0 && this.starts + this.unreportedStarts.length > 0;
    const isIdle = wanted + this.running === 0;
    return hasSurplusSlots || hasStartsToReturnOrReport || isIdle;
  }

  /**
   * Takes or returns permits, so that `wanted` are spare, as far as the limits and `mostStarts`
   * allow. The same write renews the grant and reports the starts that were made, and the read
   * before it brings `limits` up to date. Calls must not overlap.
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
    const { rate } = this.limits;
    if (!rate) return Infinity;
    const share = Math.max(MOST_STARTS.share, MOST_STARTS.time / rate.per);
    return Math.max(1, Math.floor(rate.max * share));
  }

  private get isValid(): boolean {
    return this.requests.clock.latest() < this.until;
  }

  private get spareSlots(): number {
    if (this.limits.concurrency === undefined) return Infinity;
    return Math.min(this.slots, this.slotsLeft) - this.running;
  }

  private get spareStarts(): number {
    return this.limits.rate ? this.starts : Infinity;
  }

  private async write(wanted: number): Promise<void> {
    const { requests } = this;
    const { storage } = requests;
    const { name, route } = this.topic;
    const id = ledgerIdOf(name);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const seen = await this.read();
      const now = requests.clock.now();
      const reportedCount = this.unreportedStarts.length;
      const stored = readLedger(seen, now, this.limits);
      const others = stored.holders.filter((holder) => holder.id !== this.id);
      const ledger = withStarts({ ...stored, holders: others }, this.unreportedStarts, now);
      const { slots, starts, laterStarts } = this.computeGrant(ledger, wanted, now);
      const until = slots + starts > 0 ? now + route.shortLockTime : 0;
      if (until === 0 && !this.hasGrant) return;

      // Lower the local counts before the write. Other processes may take the returned permits as
      // soon as it is applied, so they must not be spent during the write, nor if its answer is
      // lost.
      this.slots = Math.min(this.slots, slots);
      this.starts = this.until > now ? Math.min(this.starts, starts) : 0;
      if (until > 0) ledger.holders.push({ id: this.id, slots, starts, until });
      const declared = withOverride(route.perTopic);
      const next = cell(id, { ...ledger, declared }, lastsUntil(ledger));
      const version = seen?.version ?? null;
      const isWritten = await requests.send((_, deadline) =>
        storage.swap(id, version, next, deadline),
      );
      if (!isWritten) continue;

      this.unreportedStarts.splice(0, reportedCount);
      this.slots = slots;
      // Jobs that started during the write are not reported yet, so they count against this grant.
      this.starts = starts - this.unreportedStarts.length;
      this.laterStarts = laterStarts;
      this.until = until;
      return;
    }
    this.retryAt = requests.clock.now() + Math.ceil(Math.random() * WAIT.least);
  }

  /** Reads the topic's override into `limits`, and returns the cell of its ledger. */
  private async read(): Promise<MessageRecord | null> {
    const { name, route } = this.topic;
    const ids = [ledgerIdOf(name), overrideIdOf({ topic: name })];
    const cells = await this.requests.send((storage, deadline) => storage.getMany(ids, deadline));
    const [ledger, override] = ids.map((id) => cells.find((each) => each.id === id));
    this.limits = withOverride(route.perTopic, readOverride(override)?.limits);
    this.overrideHash = override?.dueAt;
    this.readAt = this.requests.clock.now();
    return ledger ?? null;
  }

  /**
   * Returns the grant that this process may have, given a `ledger` with only the grants of others.
   * If that is less than it asked for, it also records when to ask again.
   */
  private computeGrant(ledger: Ledger, asked: number, now: number) {
    const { concurrency, rate } = this.limits;
    const wanted = Math.min(asked, this.mostStarts);
    const used = usageOf(ledger);
    this.slotsLeft = (concurrency ?? Infinity) - used.slots;
    const freeSlots = Math.max(0, this.slotsLeft - this.running);
    const { lead } = this;
    const afterLead = withStarts(ledger, [], now + lead);
    const freeStarts = Math.max(0, (rate?.max ?? Infinity) - usageOf(afterLead).starts);
    const pollAt = now + Math.ceil(WAIT.poll * (1 + Math.random()));
    this.moreSlotsAt = freeSlots < wanted ? pollAt : 0;
    this.moreStartsAt = 0;
    const isLimitedByRate = rate && freeStarts < wanted && freeStarts <= freeSlots;
    if (isLimitedByRate) {
      const firstEnd = endOf(afterLead.starts[0]?.at ?? now, rate.per);
      const othersMayReturnStarts = ledger.holders.some(({ starts }) => starts > 0);
      this.moreStartsAt = Math.max(
        now + WAIT.least,
        Math.min(firstEnd - lead, othersMayReturnStarts ? pollAt : Infinity),
      );
    }

    // A job needs both a slot and a start, so the scarcer of the two decides how many are granted.
    const granted = Math.min(wanted, freeSlots, freeStarts);
    const ahead = Math.floor(
      Math.min(STARTS_AHEAD.claims * granted, (rate?.max ?? 0) * STARTS_AHEAD.share),
    );
    const starts = rate ? Math.min(freeStarts, granted + ahead, this.mostStarts) : 0;
    const slots = concurrency === undefined ? 0 : this.running + granted;
    return { slots, starts, laterStarts: notYetFree(ledger, starts) };
  }
}

/** Returns those of `count` further starts that the rate allows only later, with their times. */
function notYetFree(ledger: Ledger, count: number): Starts[] {
  const { rate } = ledger.limits;
  if (!rate) return [];
  const later: Starts[] = [];
  let excess = usageOf(ledger).starts + count - rate.max;
  for (const ending of ledger.starts) {
    const before = Math.min(count, excess);
    if (before <= 0) break;
    excess -= ending.count;
    const freed = before - Math.max(0, Math.min(count, excess));
    if (freed > 0) later.push({ at: endOf(ending.at, rate.per), count: freed });
  }
  return later;
}
