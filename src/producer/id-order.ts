import type { Caller } from '../requests/callers.js';

interface Line {
  waiting: { caller: Pick<Caller<never>, 'waits'>; start: () => void }[];
  /** When its writes began to fail for a reason of the record's own, such as a lock. */
  troubledAt?: number;
}

/** Keeps the writes of one id in the order of their calls: each starts when the last has ended. */
export class IdOrder {
  private readonly lines = new Map<string, Line>();

  enter(id: string, caller: Pick<Caller<never>, 'waits'>, start: () => void): void {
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

  /** When this id's trouble began. It carries over to the next write, which has waited too. */
  troubledSince(id: string, now: number): number | undefined {
    const line = this.lines.get(id);
    return line && (line.troubledAt ??= now);
  }
}
