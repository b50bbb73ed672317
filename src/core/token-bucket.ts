/** Allows a burst of up to `size` actions, and after that one for each `interval` milliseconds. */
export class TokenBucket {
  /** The time at which the bucket is full again. */
  private fullAt = -Infinity;

  constructor(
    private readonly size: number,
    private readonly interval: number,
  ) {}

  /** Returns how many milliseconds must pass before the next action. */
  delay(now: number): number {
    return Math.max(0, this.fullAt - now - (this.size - 1) * this.interval);
  }

  spend(now: number): void {
    this.fullAt = Math.max(this.fullAt, now) + this.interval;
  }
}
