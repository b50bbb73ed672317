import { PitstopValidationError } from './errors.js';
import { checkKeys } from './input/known-keys.js';
import { optional, parseChoice, parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';
import { isPlainObject } from './message/values.js';

/** Limits on a topic that apply to all processes together. */
export interface TopicLimits {
  /** How many jobs of the topic may run at once. Default: no limit. */
  concurrency?: number;
  /**
   * At most `max` jobs start in any period of length `per`, which must be at least 1 second.
   * Default: no limit.
   */
  rate?: { max: number; per: Duration };
}

export interface KeyLimits {
  /**
   * How many messages of one key may run at once. Above 1, a message that waits for a retry does
   * not block its key. Default: 1.
   */
  concurrency?: number;
  /**
   * With `'hold'`, a dead message blocks its key until it is retried or removed. Default:
   * `'continue'`.
   */
  ifDead?: 'continue' | 'hold';
  /**
   * At most `max` jobs of one key start in any period of length `per`, which must be at least 1
   * second. Default: no limit.
   */
  rate?: { max: number; per: Duration };
}

/** A rate after validation, with `per` in milliseconds. */
export interface Rate {
  max: number;
  per: number;
}

/** `KeyLimits` after validation. */
export interface KeySettings extends Omit<KeyLimits, 'rate'> {
  rate?: Rate;
}

/** `KeySettings` with the defaults filled in. */
export type PerKey = KeySettings & Required<Pick<KeySettings, 'concurrency' | 'ifDead'>>;

/** `TopicLimits` after validation, with `per` in milliseconds. */
export interface Limits {
  concurrency?: number;
  rate?: Rate;
}

/**
 * `perKey.concurrency` is capped, because each concurrent run of a key needs its own turn record.
 */
export const MAX_PER_KEY = 100;

export function parseTopicLimits(given: unknown): Limits {
  checkKeys(given, ['concurrency', 'rate'], '`perTopic` option');
  const { concurrency, rate } = given as TopicLimits;
  return {
    concurrency: optional(concurrency, (value) => parseCount(value, 'perTopic.concurrency')),
    rate: optional(rate, (value) => parseRate(value, 'perTopic.rate')),
  };
}

export function parseKeyLimits(given: unknown): KeySettings {
  checkKeys(given, ['concurrency', 'ifDead', 'rate'], '`perKey` option');
  const { concurrency, ifDead, rate } = given as KeyLimits;
  return {
    concurrency: optional(concurrency, (value) =>
      parseCount(value, 'perKey.concurrency', MAX_PER_KEY),
    ),
    ifDead: optional(ifDead, (value) =>
      parseChoice(value, 'perKey.ifDead', ['continue', 'hold'] as const),
    ),
    rate: optional(rate, (value) => parseRate(value, 'perKey.rate')),
  };
}

/** Parses the limits of a `setLimits`. The result has only the fields that were given. */
export function parseOverride(given: unknown, scope: 'topic' | 'key'): Limits {
  if (isPlainObject(given) && 'max' in given) {
    throw new PitstopValidationError('Put `max` and `per` inside `rate`: { rate: { max, per } }.');
  }
  if (given !== undefined) checkKeys(given, ['concurrency', 'rate'], 'limit');
  const { concurrency, rate } = (given ?? {}) as TopicLimits;
  if (concurrency === undefined && rate === undefined) {
    throw new PitstopValidationError(
      'setLimits needs a `concurrency` or a `rate`. To go back to the limits of the code, pass null.',
    );
  }
  const most = scope === 'key' ? MAX_PER_KEY : undefined;
  return {
    ...(concurrency !== undefined && { concurrency: parseCount(concurrency, 'concurrency', most) }),
    ...(rate !== undefined && { rate: parseRate(rate, 'rate') }),
  };
}

/** Returns the limits in force: each field of `override`, and otherwise that of `declared`. */
export function withOverride(declared: Limits = {}, override: Limits = {}): Limits {
  const concurrency = override.concurrency ?? declared.concurrency;
  const rate = override.rate ?? declared.rate;
  return { ...(concurrency !== undefined && { concurrency }), ...(rate && { rate }) };
}

function parseRate(given: unknown, name: string): Rate {
  checkKeys(given, ['max', 'per'], `\`${name}\` option`);
  const { max, per } = given as NonNullable<TopicLimits['rate']>;
  return { max: parseCount(max, `${name}.max`), per: parseLength(per, `${name}.per`, 1_000) };
}
