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

/** How long to wait for what another process holds, and the least wait for anything. */
const WAIT = { poll: 500, least: 100 };
/** A ledger that others change this often in a row is left to them for a moment. */
const MAX_TRIES = 4;
/** Starts are taken ahead, so that few claims need a write: so many times a claim, and this share at most. */
const STARTS_AHEAD = { claims: 4, share: 0.05 };
/**
 * The starts that a process holds when it crashes count as used. So it holds no more than this
 * share of a rate, or than the starts of this many milliseconds if those are more.
 */
const MOST_STARTS = { share: 0.1, time: 250 };

/** What this process holds of one topic's limits. It takes many at once, and spends them by itself. */
export class Permits {
  running = 0;
  private readonly id = unique();
  private slots = 0;
  private starts = 0;
  private until = 0;
  /** Those that the ledger does not have yet. */
  private readonly started: Starts[] = [];
  /** When more of each may be had. */
  private slotsAt = 0;
  private startsAt = 0;
  /** When to try again, after the ledger could not be written. */
  private retryAt = 0;

  constructor(
    private readonly requests: Requests,
    private readonly topic: string,
    private readonly route: { limits: Limits; lockTime: number },
  ) {}

  /** How many more may start now. */
  get spare(): number {
    return this.requests.clock.latest() < this.until
      ? Math.min(this.spareSlots, this.spareStarts)
      : 0;
  }

  /** Until when nothing more can start, unless a handler ends. */
  get blockedUntil(): number {
    if (this.spare > 0) return 0;
    const forSlots = this.spareSlots > 0 ? 0 : this.slotsAt;
    return Math.max(this.retryAt, forSlots, this.spareStarts > 0 ? 0 : this.startsAt);
  }

  /** Whether the ledger has anything of this process's. */
  get holdsAny(): boolean {
    return this.until > 0;
  }

  start(): boolean {
    if (this.spare <= 0) return false;
    this.running++;
    if (!this.route.limits.rate) return true;
    this.starts--;
    this.started.push({ at: this.requests.clock.latest(), count: 1 });
    return true;
  }

  end(): void {
    this.running--;
  }

  /** Whether it is worth a request to have so many spare. */
  lacks(asked: number): boolean {
    const now = this.requests.clock.now();
    const wanted = Math.min(asked, this.mostStarts);
    if (this.spare >= wanted || Math.max(this.blockedUntil, this.retryAt) > now) return false;
    if (this.spare <= 0) return true;
    return (
      (this.spareSlots < wanted && this.slotsAt <= now) ||
      (this.spareStarts < wanted && this.startsAt <= now)
    );
  }

  /** Whether it holds more than so many spare need, or its hold must be renewed. */
  isStale(wanted: number): boolean {
    const { limits, lockTime } = this.route;
    if (!this.holdsAny || this.retryAt > this.requests.clock.now()) return false;
    if (this.until - this.requests.clock.now() < (lockTime * 2) / 3) return true;
    const hoards = limits.concurrency !== undefined && this.spareSlots > wanted;
    return (
      hoards ||
      (wanted === 0 && this.starts + this.started.length > 0) ||
      wanted + this.running === 0
    );
  }

  /** Takes or gives back, so as to have so many spare, and reports the starts. Calls must not overlap. */
  async update(wanted: number): Promise<void> {
    try {
      await this.write(wanted);
    } catch (error) {
      this.retryAt = this.requests.clock.now() + WAIT.poll;
      throw error;
    }
  }

  private get mostStarts(): number {
    const { rate } = this.route.limits;
    if (!rate) return Infinity;
    const share = Math.max(MOST_STARTS.share, MOST_STARTS.time / rate.per);
    return Math.max(1, Math.floor(rate.max * share));
  }

  private get spareSlots(): number {
    return this.route.limits.concurrency === undefined ? Infinity : this.slots - this.running;
  }

  private get spareStarts(): number {
    return this.route.limits.rate ? this.starts : Infinity;
  }

  private async write(wanted: number): Promise<void> {
    const { requests } = this;
    const { storage } = requests;
    const id = ledgerIdOf(this.topic);
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const seen = await requests.send((_, deadline) => storage.get(id, deadline));
      const now = requests.clock.now();
      const reported = this.started.length;
      const stored = readLedger(seen, now, this.route.limits);
      const others = stored.holders.filter((holder) => holder.id !== this.id);
      const ledger = withStarts({ ...stored, holders: others }, this.started, now);
      const { slots, starts } = this.allot(ledger, wanted, now);
      const until = slots + starts > 0 ? now + this.route.lockTime : 0;
      if (until === 0 && !this.holdsAny) return;

      // What is given back must not be spent meanwhile, nor after a write whose answer is lost.
      this.slots = Math.min(this.slots, slots);
      this.starts = this.until > now ? Math.min(this.starts, starts) : 0;
      if (until > 0) ledger.holders.push({ id: this.id, slots, starts, until });
      const next = cell(id, { ...ledger }, lastsUntil(ledger));
      const version = seen?.version ?? null;
      const won = await requests.send((_, deadline) => storage.swap(id, version, next, deadline));
      if (!won) continue;

      this.started.splice(0, reported);
      [this.slots, this.starts, this.until] = [slots, starts - this.started.length, until];
      return;
    }
    this.retryAt = requests.clock.now() + Math.ceil(Math.random() * WAIT.least);
  }

  /** What this process may have, beside the others in `ledger`. Notes when to ask for more. */
  private allot(ledger: Ledger, asked: number, now: number): { slots: number; starts: number } {
    const { concurrency, rate } = this.route.limits;
    const wanted = Math.min(asked, this.mostStarts);
    const used = usageOf(ledger);
    const freeSlots = Math.max(0, (concurrency ?? Infinity) - used.slots - this.running);
    const freeStarts = Math.max(0, (rate?.max ?? Infinity) - used.starts);
    const poll = now + Math.ceil(WAIT.poll * (1 + Math.random()));
    this.slotsAt = freeSlots < wanted ? poll : 0;
    this.startsAt = 0;
    if (rate && freeStarts < wanted && freeStarts <= freeSlots) {
      const firstEnd = endOf(ledger.starts[0]?.at ?? now, rate.per);
      const mayComeBack = ledger.holders.some(({ starts }) => starts > 0);
      this.startsAt = Math.max(now + WAIT.least, Math.min(firstEnd, mayComeBack ? poll : Infinity));
    }

    // One is of no use without the other.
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
