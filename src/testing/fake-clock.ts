import type { Clock, Stamp, Timer } from '../core/clock.js';

interface PendingTimer {
  at: number;
  callback: () => void;
}

/** A clock that moves only when it is told to. */
export class FakeClock implements Clock {
  readonly isFake = true;
  private readonly timers = new Set<PendingTimer>();

  constructor(private time: number) {}

  static realTime(): number {
    return Date.now();
  }

  now(): number {
    return this.time;
  }

  latest(): number {
    return this.time;
  }

  async stamp(): Promise<Stamp> {
    return { time: this.time, passed: () => Promise.resolve() };
  }

  elapsed(): number {
    return this.time;
  }

  after(ms: number, callback: () => void): Timer {
    const timer = { at: this.time + Math.max(0, Math.ceil(ms)), callback };
    this.timers.add(timer);
    const cancel = () => {
      this.timers.delete(timer);
    };
    return { cancel };
  }

  sync(): undefined {
    return undefined;
  }

  /**
   * Moves the clock to the earliest timer, fires it and returns `true`. If no timer is due by
   * `limit`, moves the clock to `limit` and returns `false`.
   */
  step(limit: number): boolean {
    let next: PendingTimer | undefined;
    for (const timer of this.timers) {
      if (timer.at <= limit && (!next || timer.at < next.at)) next = timer;
    }
    this.jumpTo(next?.at ?? limit);
    if (!next) return false;
    this.timers.delete(next);
    next.callback();
    return true;
  }

  /** Moves the clock forward without firing any timer, as if the process had been suspended. */
  jumpTo(time: number): void {
    this.time = Math.max(this.time, time);
  }
}
