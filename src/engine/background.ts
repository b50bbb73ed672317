import type { EventBus } from './event-bus.js';

/**
 * Tracks the asynchronous work that runs beside the claim loop, such as a source's requests, so
 * that a shutdown can wait for it.
 */
export class Background {
  private readonly pending = new Set<Promise<unknown>>();

  constructor(private readonly eventBus: EventBus) {}

  get busy(): boolean {
    return this.pending.size > 0;
  }

  /** `work` must not reject. */
  track(work: Promise<unknown>): void {
    this.pending.add(work);
    void work.finally(() => {
      this.pending.delete(work);
      this.eventBus.emit('workEnded');
    });
  }
}
