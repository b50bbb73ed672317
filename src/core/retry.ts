import { PitstopValidationError } from './errors.js';
import { checkKeys } from './input/known-keys.js';
import { parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';
import { refusal } from './schedule/input.js';

export interface RetryOptions {
  /** Tries in all, the first included, before the message is dead. May be `Infinity`. Default: 100. */
  attempts?: number;
  /** The wait after the first failure. It doubles with each one. Default: 1 second. */
  delay?: Duration;
  /** The longest wait. Default: 15 minutes, or `delay` if that is longer. */
  maxDelay?: Duration;
  /**
   * The wait after each failure, in place of those two. The last repeats if `attempts` is higher.
   * Default: none.
   */
  delays?: readonly Duration[];
}

/** `RetryOptions`, complete and in milliseconds. */
export interface RetryPolicy {
  attempts: number;
  delay: number;
  maxDelay: number;
  delays?: number[];
}

export const DEFAULT_RETRY: RetryPolicy = { attempts: 100, delay: 1_000, maxDelay: 15 * 60_000 };

const MAX_DELAYS = 1_000;

/** How `Infinity` is stored, as JSON has no word for it. */
export const UNLIMITED = Number.MAX_SAFE_INTEGER;

export function parseRetry(input: unknown): Partial<RetryPolicy> {
  checkKeys(input, ['attempts', 'delay', 'maxDelay', 'delays'], '`retry` option');
  const { attempts, delay, maxDelay, delays } = input as RetryOptions;
  const retry: Partial<RetryPolicy> = {};
  if (attempts !== undefined) {
    retry.attempts = attempts === Infinity ? UNLIMITED : parseCount(attempts, 'retry.attempts');
  }
  if (delay !== undefined) retry.delay = parseLength(delay, 'retry.delay', 0);
  if (maxDelay !== undefined) retry.maxDelay = parseLength(maxDelay, 'retry.maxDelay', 0);
  if (delays === undefined) return retry;

  if ((delay ?? maxDelay) !== undefined) {
    throw new PitstopValidationError(
      '`retry.delays` takes the place of `delay` and `maxDelay`. Give one or the other.',
    );
  }
  if (!Array.isArray(delays) || delays.length === 0 || delays.length > MAX_DELAYS) {
    const fix = "Give one such as ['30s', '5m', '2h']";
    throw refusal('retry.delays', delays, 'is not a list of 1 to 1,000 durations', fix);
  }
  return {
    attempts: retry.attempts ?? delays.length + 1,
    delays: Array.from(delays, (each, index) => parseLength(each, `retry.delays[${index}]`, 0)),
  };
}

/** Throws, with the reason, unless what storage gave is what `parseRetry` makes. */
export function checkRetry(retry: Partial<RetryPolicy>): void {
  parseRetry(retry);
  if (!Object.values(retry).flat().every(Number.isFinite))
    throw new Error('`retry` must hold numbers.');
}

/** Lays a narrower setting over a wider one. Of `delay` and `maxDelay`, the narrower prevails. */
export function narrowRetry(wide: RetryPolicy, narrow?: Partial<RetryPolicy> | null): RetryPolicy {
  if (!narrow) return wide;
  const delay = narrow.delay ?? wide.delay;
  const maxDelay = narrow.maxDelay ?? Math.max(wide.maxDelay, delay);
  const delays = (narrow.delay ?? narrow.maxDelay) === undefined && (narrow.delays ?? wide.delays);
  const attempts = narrow.attempts ?? wide.attempts;
  return { attempts, delay: Math.min(delay, maxDelay), maxDelay, ...(delays && { delays }) };
}

/** The wait after this many failures: as listed, or else doubling, jittered, and from `delay` to `maxDelay`. */
export function backoff(policy: Omit<RetryPolicy, 'attempts'>, failures: number): number {
  if (policy.delays) return policy.delays[failures - 1] ?? policy.delays.at(-1)!;
  const doubled = policy.delay * 2 ** Math.min(failures - 1, 60);
  const longest = Math.min(policy.maxDelay, doubled * 1.25);
  const shortest = Math.max(policy.delay, longest * 0.8);
  return Math.round(shortest + Math.random() * (longest - shortest));
}

/** For Pitstop's own requests while the database is away. */
export const STORAGE_RETRY = { delay: 100, maxDelay: 2_000 };
