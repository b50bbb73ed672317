/** What one request carries at most: this many small records, or about 8 MB. */
export const MAX_WEIGHT = 1_000;
const BYTES_PER_UNIT = 8_192;

/** One measure for count and bytes: a record weighs one, and one more for each 8 KiB. */
export function weightOf(bytes: number): number {
  return 1 + Math.floor(bytes / BYTES_PER_UNIT);
}

/** Takes from the front of the queue up to this weight, and at least one. */
export function takeBatch<T extends { weight: number }>(queue: T[], most = MAX_WEIGHT): T[] {
  let count = 0;
  for (let weight = 0; count < queue.length; count++) {
    weight += queue[count]!.weight;
    if (count > 0 && weight > most) break;
  }
  return queue.splice(0, count);
}

/**
 * How large a batch the database can finish in time. After a timeout it starts again from one, so
 * that something gets through at once, and doubles up to half of what failed. From there it creeps.
 */
export class BatchSize {
  private size: number;
  private safe: number;

  constructor(private readonly max = MAX_WEIGHT) {
    this.size = this.safe = max;
  }

  get current(): number {
    return Math.floor(this.size);
  }

  succeeded(): void {
    const grown = this.size < this.safe ? Math.min(this.safe, this.size * 2) : this.size * 1.05;
    this.size = Math.min(this.max, grown);
  }

  timedOut(size: number): void {
    // One record alone says nothing about size: the database was away.
    this.safe = size > 1 ? size / 2 : this.max;
    this.size = 1;
  }
}
