const MIN_LIFE = 5_000;
const MAX_LIFE = 300_000;
/** A result lives this many times as long as it took, so scanning fills 2% of the time. */
const LIFE_PER_COST = 50;

export interface Aged<T> {
  value: T;
  /** Milliseconds since its scan began. */
  age: number;
}

/** A costly read, shared by all who want it: one runs at a time, and its result is kept. */
export class Scan<T> {
  private last?: { value: T; number: number; startedAt: number; expiresAt: number };
  private running?: Promise<void>;
  private started = 0;
  private outdated = 0;

  constructor(
    private readonly scan: () => Promise<T>,
    private readonly now = () => performance.now(),
  ) {}

  /** Gives a result whose scan began at most `maxAge` milliseconds before this call. */
  async read(maxAge = Infinity): Promise<Aged<T>> {
    const askedAt = this.now();
    const outdated = this.outdated;
    for (;;) {
      const last = this.last;
      const usable =
        last &&
        last.number > outdated &&
        last.expiresAt > askedAt &&
        last.startedAt >= askedAt - maxAge;
      if (usable) return { value: last.value, age: Math.round(this.now() - last.startedAt) };
      await (this.running ??= this.run().finally(() => (this.running = undefined)));
    }
  }

  /** No later read gets the result of a scan that has already begun. */
  outdate(): void {
    this.outdated = this.started;
  }

  private async run(): Promise<void> {
    const number = ++this.started;
    const startedAt = this.now();
    const value = await this.scan();
    const endedAt = this.now();
    const life = Math.min(MAX_LIFE, Math.max(MIN_LIFE, (endedAt - startedAt) * LIFE_PER_COST));
    this.last = { value, number, startedAt, expiresAt: endedAt + life };
  }
}
