const MIN_TTL = 5_000;
const MAX_TTL = 30_000;
/** A result is cached for this many times a scan's duration, so scanning takes 2% of the time. */
const TTL_PER_DURATION = 50;
/**
 * The duration that counts is the shortest of this many scans. A scan that met a stall says nothing
 * about the cost of the next, and fresh figures matter most just after one.
 */
const SCANS_COMPARED = 3;

export interface Aged<T> {
  value: T;
  /** Milliseconds since its scan began. */
  age: number;
}

/** Caches the result of an expensive read. Only one scan runs at a time, and callers share it. */
export class CachedScan<T> {
  private last?: { value: T; number: number; startedAt: number; expiresAt: number };
  private running?: Promise<void>;
  /** How many scans have started. Each scan is numbered with this count. */
  private started = 0;
  /** The results of the scans up to this number are invalid. */
  private outdated = 0;
  private durations = new Array<number>(SCANS_COMPARED).fill(0);

  constructor(
    private readonly scan: () => Promise<T>,
    private readonly now = () => performance.now(),
  ) {}

  /** Returns a result whose scan began at most `maxAge` milliseconds before this call. */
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
      this.running ??= this.run().finally(() => {
        this.running = undefined;
      });
      await this.running;
    }
  }

  /** Invalidates the cache: no later `read` gets the result of a scan that has already begun. */
  outdate(): void {
    this.outdated = this.started;
  }

  private async run(): Promise<void> {
    this.started++;
    const number = this.started;
    const startedAt = this.now();
    const value = await this.scan();
    const endedAt = this.now();
    this.durations = [...this.durations.slice(1), endedAt - startedAt];
    const cost = Math.min(...this.durations);
    const ttl = Math.min(MAX_TTL, Math.max(MIN_TTL, cost * TTL_PER_DURATION));
    this.last = { value, number, startedAt, expiresAt: endedAt + ttl };
  }
}
