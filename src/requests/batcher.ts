import { clearTimeout, setImmediate, setTimeout } from 'node:timers';

const MAX_WEIGHT = 1_000;
const MAX_IN_FLIGHT = 3;

/** A write can wait long on someone's transaction. What comes after it does not. */
const STALLED_AFTER = 250;

export interface BatcherOptions<T> {
  /** Must not reject. */
  write(batch: T[]): Promise<void>;
  /** How many ordinary items one counts for. */
  weigh?(item: T): number;
  /** How long to wait for more, in milliseconds. Default: not at all. */
  linger?(): number;
}

/** Joins what arrives in one turn of the event loop, or during earlier writes, into one write. */
export class Batcher<T> {
  private readonly queue: T[] = [];
  private inFlight = 0;
  private imminent = false;
  private timer?: NodeJS.Timeout;

  constructor(private readonly options: BatcherOptions<T>) {}

  add(item: T): void {
    this.queue.push(item);
    this.plan();
  }

  private plan(): void {
    if (this.imminent || this.queue.length === 0) return;
    const linger = this.queue.length < MAX_WEIGHT ? (this.options.linger?.() ?? 0) : 0;
    const wait = this.inFlight >= MAX_IN_FLIGHT ? STALLED_AFTER : linger;
    if (wait > 0) {
      this.timer ??= setTimeout(() => this.flush(), wait);
      return;
    }
    this.cancelTimer();
    this.imminent = true;
    setImmediate(() => this.flush());
  }

  private flush(): void {
    this.cancelTimer();
    this.imminent = false;
    this.inFlight++;
    void this.options.write(takeBatch(this.queue, this.options)).finally(() => {
      if (this.inFlight-- >= MAX_IN_FLIGHT) this.cancelTimer();
      this.plan();
    });
    this.plan();
  }

  private cancelTimer(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
  }
}

/** Takes from the front of the queue as much as one write should carry. */
export function takeBatch<T>(queue: T[], options: Pick<BatcherOptions<T>, 'weigh'>): T[] {
  let count = 0;
  for (let weight = 0; count < queue.length && weight < MAX_WEIGHT; count++) {
    weight += options.weigh?.(queue[count]!) ?? 1;
  }
  return queue.splice(0, count);
}
