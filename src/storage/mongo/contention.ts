/**
 * These two limits, in batches and in records, keep the order of delivery close to earliest first,
 * and keep a skip cheaper than the lost claim that it avoids.
 */
const MAX_SPREAD = 32;
const MAX_SKIP = 8_000;

/**
 * Spreads the claims of competing processes over the due records. If all processes read the
 * earliest records, most of them lose the race for the leases. So after a lost race this process
 * skips a random number of batches, and while it wins it moves back to the earliest records.
 */
export class Contention {
  /** A claim reads one of the first `spread` batches of due records. */
  private spread = 1;

  /**
   * Picks a random offset for one claim. Returns a function that tells how many records to skip for
   * a batch of a given size.
   */
  pickSkip(): (size: number) => number {
    const share = Math.random();
    return (size) => Math.floor(share * Math.floor(Math.min(this.spread, MAX_SKIP / size))) * size;
  }

  /** Widens the spread if a claim leased fewer records than it tried to, or else narrows it. */
  noteClaim(tried: number, won: number): void {
    const spread = won < tried ? this.spread * 2 + 2 : this.spread * 0.95;
    this.spread = Math.max(1, Math.min(MAX_SPREAD, spread));
  }

  /** Halves the spread, after a claim has skipped past all the due records. */
  narrow(): void {
    this.spread = Math.max(1, this.spread / 2);
  }
}
