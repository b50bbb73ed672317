/** The average forgets older values over about this many milliseconds. */
const MEMORY = 1_000;
const LOADED_FROM = 0.5;
/** A process counts as loaded for this long afterwards, since its load is likely to return. */
const LOADED_FOR = 10_000;

/** Tells whether a process has lately used half of its slots, on average over about a second. */
export class SlotUse {
  private average = 0;
  private share = 0;
  private notedAt = 0;
  private loadedUntil = -Infinity;

  /** Records the share of the slots that is in use from now on. */
  note(share: number, elapsed: number): void {
    const kept = Math.exp((this.notedAt - elapsed) / MEMORY);
    this.average = this.average * kept + this.share * (1 - kept);
    this.share = share;
    this.notedAt = elapsed;
    if (this.average >= LOADED_FROM) this.loadedUntil = elapsed + LOADED_FOR;
  }

  isLoaded(elapsed: number): boolean {
    return elapsed < this.loadedUntil;
  }
}
