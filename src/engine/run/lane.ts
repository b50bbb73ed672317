import type { Delivery } from '../delivery.js';

const SMOOTHING = 0.1;

/** An average that follows the latest samples. `Infinity` stands for none yet. */
export function smooth(average: number, sample: number): number {
  return average === Infinity ? sample : average + (sample - average) * SMOOTHING;
}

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

  /** The slots that it fills, or is about to. */
  get load(): number {
    return Math.min(this.concurrency, this.running.size + this.waiting.length);
  }

  /** How many of its running handlers started at or before `time`. */
  runningSince(time: number): number {
    let count = 0;
    for (const { startedAt } of this.running) {
      if (startedAt! > time) break;
      count++;
    }
    return count;
  }
}
