import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import { setImmediate } from 'node:timers/promises';

export interface Timer {
  cancel(): void;
}

export interface Stamp {
  time: number;
  /** Resolves once the database's clock is past it. */
  passed: () => Promise<void>;
}

/** The one source of time for everything that decides when a message comes. */
export interface Clock {
  /** The database's time, in whole epoch milliseconds. */
  now(): number;
  /** `now` errs early. This is the latest that the database's time may be. */
  latest(): number;
  /** Asks the database itself, so that no two hosts can disagree about what came first. */
  stamp(): Promise<Stamp>;
  /** Milliseconds since some moment, for measuring how long things take. It never jumps. */
  elapsed(): number;
  after(ms: number, callback: () => void): Timer;
  /** Gives a promise, to await before `now` is trusted, only if the time is in doubt. */
  sync(): Promise<void> | undefined;
}

/** Node fires a longer timer at once. */
export const MAX_TIMER = 2 ** 31 - 1;

const MEASURE_EVERY = 60_000;
const SAMPLES = 3;
const QUICK_ROUND_TRIP = 5;
const JUMP = 250;

/** The host's clock, corrected by its measured distance from the database's. */
export class StorageClock implements Clock {
  private offset = 0;
  /** How much further ahead the database's clock may be. */
  private doubt = 0;
  /** The wall clock less the steady one. When it changes, the host's clock was set, or slept. */
  private gap = Date.now() - performance.now();
  private measuredAt = -Infinity;
  private trusted = false;
  private measuring?: Promise<void>;

  constructor(private readonly storage: { now(): Promise<number> }) {}

  now(): number {
    return this.wall() + this.offset;
  }

  latest(): number {
    return this.now() + this.doubt;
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
    if (this.trusted && this.elapsed() - this.measuredAt < MEASURE_EVERY) return undefined;
    this.measuring ??= this.measure().finally(() => (this.measuring = undefined));
    if (!this.trusted) return this.measuring;
    // Drift is slow: the old offset serves until the new one is in, or if none can be had.
    this.measuring.catch(() => undefined);
    return undefined;
  }

  /** Cancels a jump of the host's clock, and asks for a new measurement. */
  private wall(): number {
    const wall = Date.now();
    const jump = Math.round(wall - performance.now() - this.gap);
    if (Math.abs(jump) > JUMP) {
      this.gap += jump;
      this.offset -= jump;
      this.trusted = false;
    }
    return wall;
  }

  private async measure(): Promise<void> {
    // The database read its clock somewhere between question and answer.
    let low = -Infinity;
    let high = Infinity;
    for (let sample = 0; sample < SAMPLES && high - low > QUICK_ROUND_TRIP; sample++) {
      const asked = this.wall();
      const time = Math.floor(await this.storage.now());
      low = Math.max(low, time - this.wall());
      high = Math.min(high, time - asked + 1);
    }
    // Clocks that agree as far as can be told are left so. Otherwise err late, never early.
    const agree = low <= 0 && high >= 0 && high - low <= QUICK_ROUND_TRIP;
    const stillFits = this.trusted && low <= this.offset && this.offset <= high;
    if (!stillFits) this.offset = agree ? 0 : low;
    this.doubt = Math.max(0, high - this.offset);
    this.gap = Date.now() - performance.now();
    this.measuredAt = this.elapsed();
    this.trusted = true;
  }
}
