import { setTimeout as sleep } from 'node:timers/promises';

/** Work that `TaskScheduler` runs at intervals, for as long as the process delivers. */
export interface PeriodicTask {
  /** The words after "Could not" in the error for a failed run. Without it, none is reported. */
  readonly action?: string;
  /**
   * The milliseconds from the start of one run to the start of the next. It is read again before
   * each run, and may be `Infinity`.
   */
  readonly every: number;
  /** Whether the task deletes old data. The tester runs such tasks without waiting for `every`. */
  readonly sweeps?: boolean;
  /** `signal` aborts when the process stops delivering. */
  run(signal: AbortSignal): Promise<void>;
}

/**
 * Returns the interval of a sweep: a tenth of the shortest retention period in `lengths`, but at
 * least one second and at most `longest`.
 */
export function sweepEvery(lengths: number[], longest: number): number {
  return Math.max(1_000, Math.min(longest, ...lengths.map((length) => length / 10)));
}

/**
 * Calls `part` until it returns `false`. After each call it pauses for twice as long as the call
 * took, so that the database is free for two thirds of the time.
 */
export async function repeatWithPauses(
  signal: AbortSignal,
  part: () => Promise<boolean>,
): Promise<void> {
  while (!signal.aborted) {
    const began = performance.now();
    const hasMore = await part();
    if (!hasMore) return;
    await sleep(2 * (performance.now() - began), undefined, { signal }).catch(() => undefined);
  }
}
