import type { Clock, Stamp, Timer } from '../core/clock.js';

interface Pending {
  at: number;
  callback: () => void;
}

/** A clock that moves only when it is told to. */
export class FakeClock implements Clock {
  private readonly timers = new Set<Pending>();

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
    return { cancel: () => void this.timers.delete(timer) };
  }

  sync(): undefined {
    return undefined;
  }

  /** Moves to the earliest timer and fires it; or, if there is none by `limit`, to there. */
  step(limit: number): boolean {
    let next: Pending | undefined;
    for (const timer of this.timers)
      if (timer.at <= limit && (!next || timer.at < next.at)) next = timer;
    this.jumpTo(next?.at ?? limit);
    if (!next) return false;
    this.timers.delete(next);
    next.callback();
    return true;
  }

  /** Fires nothing, as if the process had slept. */
  jumpTo(time: number): void {
    this.time = Math.max(this.time, time);
  }
}
