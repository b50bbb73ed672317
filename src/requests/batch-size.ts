/** The greatest total weight of one request: this many small records, or about 8 MB. */
export const MAX_WEIGHT = 1_000;
const BYTES_PER_UNIT = 8_192;

/**
 * Returns the weight of a record, which is 1, plus 1 for each 8 KiB. A limit on weight therefore
 * bounds both the number of records in a batch and their size.
 */
export function weightOf(bytes: number): number {
  return 1 + Math.floor(bytes / BYTES_PER_UNIT);
}

/**
 * Removes and returns the items at the front of `queue` whose weights add up to at most
 * `maxWeight`. It always includes the first item, however heavy that is.
 */
export function dequeueBatch<T extends { weight: number }>(
  queue: T[],
  maxWeight = MAX_WEIGHT,
): T[] {
  let count = 0;
  for (let weight = 0; count < queue.length; count++) {
    weight += queue[count]!.weight;
    if (count > 0 && weight > maxWeight) break;
  }
  return queue.splice(0, count);
}

/**
 * Estimates how large a batch the database can finish before the deadline. After a timeout the size
 * drops to 1, so that some write gets through at once. It then doubles with each success, up to
 * half of the size that timed out, and from there grows by 5% with each success.
 */
export class BatchSize {
  private size: number;
  /** The size up to which `size` doubles. */
  private safeSize: number;

  constructor(private readonly max = MAX_WEIGHT) {
    this.safeSize = max;
    this.size = max;
  }

  get current(): number {
    return Math.floor(this.size);
  }

  succeeded(): void {
    const grown =
      this.size < this.safeSize ? Math.min(this.safeSize, this.size * 2) : this.size * 1.05;
    this.size = Math.min(this.max, grown);
  }

  timedOut(size: number): void {
    // If a single record timed out, the cause was an outage and not the size of the batch.
    this.safeSize = size > 1 ? size / 2 : this.max;
    this.size = 1;
  }
}
