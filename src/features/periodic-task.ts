import { setTimeout as sleep } from 'node:timers/promises';

/** Work that a process does now and then, for as long as it delivers. */
export interface PeriodicTask {
  /** Completes "Could not". With none, a failure is not reported. */
  readonly action?: string;
  /** From the start of one run to the next, in milliseconds. It is asked anew each time, and may be `Infinity`. */
  readonly every: number;
  /** Whether it deletes what has grown old. */
  readonly sweeps?: boolean;
  /** `signal` aborts when the process stops delivering. */
  run(signal: AbortSignal): Promise<void>;
}

/** How often to look for what has grown older than the shortest of these lengths. */
export function sweepEvery(lengths: number[], longest: number): number {
  return Math.max(1_000, Math.min(longest, ...lengths.map((length) => length / 10)));
}

/** Works through parts until one gives `false`, and leaves the database two thirds of the time. */
export async function repeatWithPauses(
  signal: AbortSignal,
  part: () => Promise<boolean>,
): Promise<void> {
  for (
    let began = performance.now();
    !signal.aborted && (await part());
    began = performance.now()
  ) {
    await sleep(2 * (performance.now() - began), undefined, { signal }).catch(() => undefined);
  }
}
