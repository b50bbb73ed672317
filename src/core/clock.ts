import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { setImmediate } from 'node:timers/promises';

export interface Timer {
  cancel(): void;
}

/** A time that was read from the database's own clock. */
export interface Stamp {
  time: number;
  /** Resolves once the database's clock is past `time`. */
  passed: () => Promise<void>;
}

/** The only source of time for all code that decides when a message is delivered. */
export interface Clock {
  /** Whether time moves only when a test moves it, so that waiting for real time is pointless. */
  readonly isFake?: boolean;
  /** The database's time, in whole epoch milliseconds. */
  now(): number;
  /** Returns the latest that the database's time may be. `now()` may be slightly behind it. */
  latest(): number;
  /** Reads the time from the database, so that hosts agree on which event came first. */
  stamp(): Promise<Stamp>;
  /** Returns monotonic milliseconds from an arbitrary origin, for measuring durations. */
  elapsed(): number;
  after(ms: number, callback: () => void): Timer;
  /**
   * Returns a promise if the offset from the database's clock must be measured before `now()` can
   * be trusted. Otherwise it returns `undefined`, and there is nothing to wait for.
   */
  sync(): Promise<void> | undefined;
}

/** The longest delay of `setTimeout`. Node fires a timer with a longer delay at once. */
export const MAX_TIMER = 2 ** 31 - 1;

const MEASURE_EVERY = 60_000;
/**
 * A process and its database are busiest during a boot, so a first measurement that is not precise
 * is repeated after this long. Until then, messages may start late by as much as its error.
 */
const MEASURE_AGAIN_AFTER = 2_000;
const SAMPLES = 3;
const QUICK_ROUND_TRIP = 5;
const JUMP_THRESHOLD = 250;

/** The host's clock, corrected by its measured offset from the database's clock. */
export class StorageClock implements Clock {
  private offset = 0;
  /** How many milliseconds the database's clock may be ahead of `now()`. */
  private uncertainty = 0;
  /** A change in this difference shows that the host's clock was set, or that the host slept. */
  private wallMinusMonotonic = Date.now() - performance.now();
  private measureAt = -Infinity;
  private trusted = false;
  private measuring?: Promise<void>;

  constructor(private readonly storage: { now(): Promise<number> }) {}

  now(): number {
    return this.wall() + this.offset;
  }

  latest(): number {
    return this.now() + this.uncertainty;
  }

  async stamp(): Promise<Stamp> {
    const time = Math.floor(await this.storage.now());
    const answeredAt = this.elapsed();
    const passed = async () => {
      while (this.elapsed() - answeredAt < 1) await setImmediate();
    };
    return { time, passed };
  }

  elapsed(): number {
    return performance.now();
  }

  after(ms: number, callback: () => void): Timer {
    let timeout: NodeJS.Timeout;
    const wait = (left: number) => {
      timeout =
        left > MAX_TIMER
          ? setTimeout(wait, MAX_TIMER, left - MAX_TIMER)
          : setTimeout(callback, left);
    };
    wait(Math.max(0, ms));
    return { cancel: () => clearTimeout(timeout) };
  }

  sync(): Promise<void> | undefined {
    this.wall();
    if (this.trusted && this.elapsed() < this.measureAt) return undefined;
    this.measuring ??= this.measure().finally(() => {
      this.measuring = undefined;
    });
    if (!this.trusted) return this.measuring;
    // Clocks drift slowly, so the old offset stays in use until the measurement ends, or if it
    // fails.
    this.measuring.catch(() => undefined);
    return undefined;
  }

  /**
   * Returns the host's time. If the host's clock has jumped, this also adjusts `offset` to cancel
   * the jump, and makes the next `sync()` measure again.
   */
  private wall(): number {
    const wall = Date.now();
    const jump = Math.round(wall - performance.now() - this.wallMinusMonotonic);
    if (Math.abs(jump) > JUMP_THRESHOLD) {
      this.wallMinusMonotonic += jump;
      this.offset -= jump;
      this.trusted = false;
    }
    return wall;
  }

  private async measure(): Promise<void> {
    // The database reads its clock at some moment between the request and the response, so each
    // sample gives a lower and an upper bound of the offset.
    let low = -Infinity;
    let high = Infinity;
    for (let sample = 0; sample < SAMPLES && high - low > QUICK_ROUND_TRIP; sample++) {
      const asked = this.wall();
      const time = Math.floor(await this.storage.now());
      low = Math.max(low, time - this.wall());
      high = Math.min(high, time - asked + 1);
    }
    // If the clocks agree within the precision of the samples, the offset is 0. Otherwise the lower
    // bound is used, so that a message may be delivered late but never early.
    const isPrecise = high - low <= QUICK_ROUND_TRIP;
    const agree = low <= 0 && high >= 0 && isPrecise;
    const offsetStillFits = this.trusted && low <= this.offset && this.offset <= high;
    if (!offsetStillFits) this.offset = agree ? 0 : low;
    this.uncertainty = Math.max(0, high - this.offset);
    this.wallMinusMonotonic = Date.now() - performance.now();
    const validFor = isPrecise || this.trusted ? MEASURE_EVERY : MEASURE_AGAIN_AFTER;
    this.measureAt = this.elapsed() + validFor;
    this.trusted = true;
  }
}
