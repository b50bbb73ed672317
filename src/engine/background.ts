import type { EventBus } from './event-bus.js';

/** Keeps count of the work that goes on beside the claim loop, so that a shutdown can wait for it. */
export class Background {
  private readonly open = new Set<Promise<unknown>>();

  constructor(private readonly eventBus: EventBus) {}

  get busy(): boolean {
    return this.open.size > 0;
  }

  /** `work` must not reject. */
  track(work: Promise<unknown>): void {
    this.open.add(work);
    void work.finally(() => {
      this.open.delete(work);
      this.eventBus.emit('room');
    });
  }
}
