import { performance } from 'node:perf_hooks';
import type { Waiting } from '../requests/callers.js';

interface Line {
  waiting: { caller: Waiting; start: () => void }[];
  /** When its writes began to fail for a reason of the record's own, such as a lock. */
  troubledAt?: number;
}

/** Keeps the writes of one id in the order of their calls: each starts when the last has ended. */
export class IdOrder {
  private readonly lines = new Map<string, Line>();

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

  /** Refuses each caller that this id's trouble has kept waiting for `timeout`, in line too. */
  refuseOverdue(id: string, first: Waiting, timeout: number, error: unknown): void {
    const now = performance.now();
    const line = this.lines.get(id) ?? { waiting: [], troubledAt: first.since };
    if (now - (line.troubledAt ??= now) < timeout) return;
    for (const caller of [first, ...line.waiting.map(({ caller }) => caller)]) {
      if (now - caller.since >= timeout) caller.refuse(error);
    }
  }
}
