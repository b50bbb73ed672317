/** Keeps the order close to earliest first, and a skip cheaper than the claim that it saves. */
const MAX_SPREAD = 32;
const MAX_SKIP = 8_000;

/**
 * Processes that all read the earliest messages mostly lose them to each other. After a loss this
 * one skips a random number of batches; while it wins, it returns to the front.
 */
export class Contention {
  private spread = 1;

  /** Draws a place in line, and gives how many records a batch of each size skips to get there. */
  draw(): (size: number) => number {
    const share = Math.random();
    return (size) => Math.floor(share * Math.floor(Math.min(this.spread, MAX_SKIP / size))) * size;
  }

  record(tried: number, won: number): void {
    const spread = won < tried ? this.spread * 2 + 2 : this.spread * 0.95;
    this.spread = Math.max(1, Math.min(MAX_SPREAD, spread));
  }

  /** There is too little due to spread over. */
  narrow(): void {
    this.spread = Math.max(1, this.spread / 2);
  }
}
