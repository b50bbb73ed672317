import { performance } from 'node:perf_hooks';
import { clearInterval, setInterval } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import type { Waiting } from '../requests/callers.js';

const STILL_OUT = 'An earlier write of this id has timed out, and may yet be applied.';

interface Line {
  waiting: { caller: Waiting; start: () => void }[];
  /** When its writes began to fail for a reason of the record's own, such as a lock. */
  troubledAt?: number;
}

/** Keeps the writes of one id in the order of their calls: each starts when the last has ended. */
export class IdOrder {
  private readonly lines = new Map<string, Line>();

  /** `timeout` is the longest that an id's trouble keeps a caller waiting. */
  constructor(private readonly timeout: number) {}

  enter(id: string, caller: Waiting, start: () => void): void {
    const line = this.lines.get(id);
    if (line) return void line.waiting.push({ caller, start });
    this.lines.set(id, { waiting: [] });
    start();
  }

  leave(id: string, succeeded: boolean): void {
    const line = this.lines.get(id);
    if (!line) return;
    if (succeeded) line.troubledAt = undefined;
    for (let next; (next = line.waiting.shift());) {
      if (next.caller.waits) return next.start();
    }
    this.lines.delete(id);
  }

  /**
   * In place of `leave`, for a write of which a try is still out: a backend that ignores deadlines
   * may apply it at any time, over whatever came later. Gives the function to call when it is back.
   */
  hold(id: string, caller: Waiting): () => void {
    const line = this.lines.get(id) ?? { waiting: [] };
    line.troubledAt ??= performance.now();
    this.lines.set(id, line);
    const refuse = () => this.refuseOverdue(id, caller, STILL_OUT);
    const interval = setInterval(refuse, Math.min(MAX_TIMER, this.timeout / 4)).unref();
    return () => {
      clearInterval(interval);
      this.leave(id, true);
    };
  }

  /** Refuses each caller that this id's trouble has kept waiting too long, in line too. */
  refuseOverdue(id: string, first: Waiting, error: unknown): void {
    const { timeout } = this;
    const now = performance.now();
    const line = this.lines.get(id) ?? { waiting: [], troubledAt: first.since };
    if (now - (line.troubledAt ??= now) < timeout) return;
    for (const caller of [first, ...line.waiting.map(({ caller }) => caller)]) {
      if (now - caller.since >= timeout) caller.refuse(error);
    }
    line.waiting = line.waiting.filter(({ caller }) => caller.waits);
  }
}
