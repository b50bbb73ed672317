import { checkKeys } from './input/known-keys.js';
import { parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';

export interface RetryOptions {
  /** Tries in all, the first included, before the message is dead. May be `Infinity`. Default: 100. */
  attempts?: number;
  /** The wait after the first failure. It doubles with each one. Default: 1 second. */
  delay?: Duration;
  /** The longest wait. Default: 15 minutes, or `delay` if that is longer. */
  maxDelay?: Duration;
}

/** `RetryOptions`, complete and in milliseconds. */
export interface RetryPolicy {
  attempts: number;
  delay: number;
  maxDelay: number;
}

export const DEFAULT_RETRY: RetryPolicy = { attempts: 100, delay: 1_000, maxDelay: 15 * 60_000 };

/** How `Infinity` is stored, as JSON has no word for it. */
export const UNLIMITED = Number.MAX_SAFE_INTEGER;

export function parseRetry(input: unknown): Partial<RetryPolicy> {
  checkKeys(input, ['attempts', 'delay', 'maxDelay'], '`retry` option');
  const { attempts, delay, maxDelay } = input as RetryOptions;
  const retry: Partial<RetryPolicy> = {};
  if (attempts !== undefined) {
    retry.attempts = attempts === Infinity ? UNLIMITED : parseCount(attempts, 'retry.attempts');
  }
  if (delay !== undefined) retry.delay = parseLength(delay, 'retry.delay', 0);
  if (maxDelay !== undefined) retry.maxDelay = parseLength(maxDelay, 'retry.maxDelay', 0);
  return retry;
}

/** Throws, with the reason, unless what storage gave is what `parseRetry` makes. */
export function checkRetry(retry: Partial<RetryPolicy>): void {
  parseRetry(retry);
  if (!Object.values(retry).every(Number.isFinite)) throw new Error('`retry` must hold numbers.');
}

/** Lays a narrower setting over a wider one. Of `delay` and `maxDelay`, the narrower prevails. */
export function narrowRetry(wide: RetryPolicy, narrow?: Partial<RetryPolicy> | null): RetryPolicy {
  if (!narrow) return wide;
  const delay = narrow.delay ?? wide.delay;
  const maxDelay = narrow.maxDelay ?? Math.max(wide.maxDelay, delay);
  return { attempts: narrow.attempts ?? wide.attempts, delay: Math.min(delay, maxDelay), maxDelay };
}

/** The wait after this many failures: doubling, jittered, and from `delay` to `maxDelay`. */
export function backoff(policy: Omit<RetryPolicy, 'attempts'>, failures: number): number {
  const doubled = policy.delay * 2 ** Math.min(failures - 1, 60);
  const longest = Math.min(policy.maxDelay, doubled * 1.25);
  const shortest = Math.max(policy.delay, longest * 0.8);
  return Math.round(shortest + Math.random() * (longest - shortest));
}

/** For Pitstop's own requests while the database is away. */
export const STORAGE_RETRY = { delay: 100, maxDelay: 2_000 };
