import { PitstopValidationError } from './errors.js';
import { checkKeys } from './input/known-keys.js';
import { parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';
import { refusal } from './schedule/input.js';

export interface RetryOptions {
  /**
   * The number of attempts, including the first, before the message is dead. May be `Infinity`.
   * Default: 100.
   */
  attempts?: number;
  /** The wait after the first failure. It doubles with each further failure. Default: 1 second. */
  delay?: Duration;
  /** The longest wait. Default: 15 minutes, or `delay` if that is longer. */
  maxDelay?: Duration;
  /**
   * The wait after each failure, instead of `delay` and `maxDelay`. The last wait repeats if
   * `attempts` allows more retries than the list has. Default: none.
   */
  delays?: readonly Duration[];
}

/** `RetryOptions` with the defaults filled in, and with durations in milliseconds. */
export interface RetryPolicy {
  attempts: number;
  delay: number;
  maxDelay: number;
  delays?: number[];
}

export const DEFAULT_RETRY: RetryPolicy = { attempts: 100, delay: 1_000, maxDelay: 15 * 60_000 };

const MAX_DELAYS = 1_000;

/** The stored form of `attempts: Infinity`, which JSON cannot represent. */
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

/**
 * Validates a retry policy that was read from storage. Throws unless `parseRetry` could have
 * returned it.
 */
export function checkRetry(retry: Partial<RetryPolicy>): void {
  parseRetry(retry);
  if (!Object.values(retry).flat().every(Number.isFinite)) {
    throw new Error('`retry` must hold numbers.');
  }
}

/**
 * Overrides a general policy (`wide`) with more specific settings (`narrow`). If the `delay` of one
 * exceeds the `maxDelay` of the other, the value from `narrow` wins.
 */
export function narrowRetry(wide: RetryPolicy, narrow?: Partial<RetryPolicy> | null): RetryPolicy {
  if (!narrow) return wide;
  const delay = narrow.delay ?? wide.delay;
  const maxDelay = narrow.maxDelay ?? Math.max(wide.maxDelay, delay);
  const setsBackoff = (narrow.delay ?? narrow.maxDelay) !== undefined;
  const delays = setsBackoff ? undefined : (narrow.delays ?? wide.delays);
  const attempts = narrow.attempts ?? wide.attempts;
  return { attempts, delay: Math.min(delay, maxDelay), maxDelay, ...(delays && { delays }) };
}

/**
 * Returns the wait after this many failures. It comes from `delays` if that is set. Otherwise it
 * doubles with each failure, has random jitter, and stays between `delay` and `maxDelay`.
 */
export function backoff(policy: Omit<RetryPolicy, 'attempts'>, failures: number): number {
  if (policy.delays) return policy.delays[failures - 1] ?? policy.delays.at(-1)!;
  const doubled = policy.delay * 2 ** Math.min(failures - 1, 60);
  const longest = Math.min(policy.maxDelay, doubled * 1.25);
  const shortest = Math.max(policy.delay, longest * 0.8);
  return Math.round(shortest + Math.random() * (longest - shortest));
}

/** The backoff of Pitstop's own requests while the database is unavailable. */
export const STORAGE_RETRY = { delay: 100, maxDelay: 2_000 };
