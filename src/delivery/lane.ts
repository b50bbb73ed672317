import type { Delivery } from './delivery.js';

/** Handlers that take less than this leave the database as the bottleneck. */
const QUICK = 50;
const SMOOTHING = 0.1;

/** One topic's deliveries in this process. */
export class Lane {
  readonly waiting: Delivery[] = [];
  readonly running = new Set<Delivery>();
  /** How long its handlers have lately taken, in milliseconds. */
  pace = Infinity;
  /** A retry is at the front, which cannot be claimed ahead. */
  needsSlot = false;
  /** Lanes take turns. */
  lastTurn = 0;

  constructor(
    readonly topic: string,
    public concurrency: number,
  ) {}

  get quick(): boolean {
    return this.pace < QUICK;
  }

  /** The slots that it fills, or is about to. */
  get load(): number {
    return Math.min(this.concurrency, this.running.size + this.waiting.length);
  }

  finished(duration: number): void {
    this.pace = this.pace === Infinity ? duration : this.pace + (duration - this.pace) * SMOOTHING;
  }

  /** Its slots that will not be free within `horizon`, as far as can be told. */
  slowSlots(horizon: number, elapsed: number): number {
    if (!this.quick) return this.load;
    let slow = 0;
    for (const { startedAt } of this.running) {
      if (elapsed - startedAt! < horizon) break;
      slow++;
    }
    return slow;
  }
}
