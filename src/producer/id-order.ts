import { performance } from 'node:perf_hooks';
import { clearInterval, setInterval } from 'node:timers';
import { MAX_TIMER } from '../core/clock.js';
import type { Waiting } from '../requests/callers.js';

const STILL_IN_FLIGHT = 'An earlier write of this id has timed out, and may yet be applied.';

/** The queue of one id. It exists for as long as a write of that id is in progress. */
interface IdQueue {
  /** The writes that wait for the one in progress, in the order of their calls. */
  waiting: { caller: Waiting; start: () => void }[];
  /** When the id's writes began to fail for a reason specific to its record, such as a lock. */
  failingSince?: number;
}

/** Keeps the writes of one id in call order: each starts when the one before it has ended. */
export class IdOrder {
  private readonly queues = new Map<string, IdQueue>();

  /** `timeout` is the longest that a caller waits while the writes of its id keep failing. */
  constructor(private readonly timeout: number) {}

  /** Calls `start` at once, or when the earlier writes of this id have ended. */
  enter(id: string, caller: Waiting, start: () => void): void {
    const queue = this.queues.get(id);
    if (queue) {
      queue.waiting.push({ caller, start });
      return;
    }
    this.queues.set(id, { waiting: [] });
    start();
  }

  /** Ends the write in progress, and starts the next one whose caller is still waiting. */
  leave(id: string, succeeded: boolean): void {
    const queue = this.queues.get(id);
    if (!queue) return;
    if (succeeded) queue.failingSince = undefined;
    while (queue.waiting.length > 0) {
      const next = queue.waiting.shift()!;
      if (next.caller.waits) return next.start();
    }
    this.queues.delete(id);
  }

  /**
   * Used instead of `leave` when a try of the write has timed out but is still in flight. A backend
   * that ignores deadlines may apply that try at any time, and would overwrite a later write, so
   * the id stays blocked. Returns the function to call once the try has ended.
   */
  leaveLater(id: string, caller: Waiting): () => void {
    const queue = this.queues.get(id) ?? { waiting: [] };
    queue.failingSince ??= performance.now();
    this.queues.set(id, queue);
    const refuse = () => this.refuseOverdue(id, caller, STILL_IN_FLIGHT);
    const interval = setInterval(refuse, Math.min(MAX_TIMER, this.timeout / 4)).unref();
    return () => {
      clearInterval(interval);
      this.leave(id, true);
    };
  }

  /**
   * Once the id's writes have been failing for `timeout`, rejects each caller that has waited that
   * long. This covers `first`, whose write is in progress, and the callers queued behind it.
   */
  refuseOverdue(id: string, first: Waiting, error: unknown): void {
    const { timeout } = this;
    const now = performance.now();
    const queue = this.queues.get(id) ?? { waiting: [], failingSince: first.since };
    queue.failingSince ??= now;
    if (now - queue.failingSince < timeout) return;
    for (const caller of [first, ...queue.waiting.map(({ caller }) => caller)]) {
      if (now - caller.since >= timeout) caller.refuse(error);
    }
    queue.waiting = queue.waiting.filter(({ caller }) => caller.waits);
  }
}
