import { PitstopValidationError } from '../errors.js';
import { show } from '../message/show.js';
import { toMillis } from '../schedule/duration.js';

export function parseCount(value: unknown, name: string, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= 1 && value <= max) {
    return value;
  }
  const range = max === Number.MAX_SAFE_INTEGER ? 'of 1 or more' : `from 1 to ${max}`;
  throw new PitstopValidationError(
    `\`${name}\` must be a whole number ${range}; got ${show(value)}.`,
  );
}

export function parseChoice<T>(value: unknown, name: string, choices: readonly T[]): T {
  if (choices.includes(value as T)) return value as T;
  throw new PitstopValidationError(
    `\`${name}\` must be one of ${choices.map(show).join(', ')}; got ${show(value)}.`,
  );
}

/** Parses a duration of a fixed length, which must be at least `min`. Returns milliseconds. */
export function parseLength(value: unknown, name: string, min: number): number {
  const ms = toMillis(value, name);
  if (ms >= min) return ms;
  throw new PitstopValidationError(
    `\`${name}\` must be at least ${min} ms; got ${show(value)}. A number counts milliseconds: write '30s' for seconds.`,
  );
}

/**
 * Parses a retention period to milliseconds. For `false` it returns 0, which disables the option.
 */
export function parseRetention(value: unknown, name: string): number {
  return value === false ? 0 : parseLength(value, name, 1_000);
}

export function optional<T>(value: unknown, parse: (value: unknown) => T): T | undefined {
  return value === undefined ? undefined : parse(value);
}

/** Returns whether `check` accepts the value without throwing. */
export function passes<T>(check: (value: T) => void, value: T): boolean {
  try {
    check(value);
    return true;
  } catch {
    return false;
  }
}
