import { checkKeys } from './input/known-keys.js';
import { optional, parseChoice, parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';

/** Limits that all processes keep together. */
export interface TopicLimits {
  /** How many may run at once. Default: no limit. */
  concurrency?: number;
  /**
   * No stretch of time of length `per`, 1 second at least, holds more than `max` starts. Default:
   * no limit.
   */
  rate?: { max: number; per: Duration };
}

export interface KeyLimits {
  /** How many of one key may run at once. Default: 1. Above that, a retry holds nothing. */
  concurrency?: number;
  /** `'hold'` keeps a key waiting until its dead message is retried or removed. Default: `'continue'`. */
  ifDead?: 'continue' | 'hold';
}

/** `TopicLimits`, checked and in milliseconds. */
export interface Limits {
  concurrency?: number;
  rate?: { max: number; per: number };
}

/** Each run of a key that may be under way takes a record of its own. */
export const MAX_PER_KEY = 100;

export function parseTopicLimits(given: unknown): Limits {
  checkKeys(given, ['concurrency', 'rate'], '`perTopic` option');
  const { concurrency, rate } = given as TopicLimits;
  return {
    concurrency: optional(concurrency, (value) => parseCount(value, 'perTopic.concurrency')),
    rate: optional(rate, () => {
      checkKeys(rate, ['max', 'per'], '`perTopic.rate` option');
      return {
        max: parseCount(rate!.max, 'perTopic.rate.max'),
        per: parseLength(rate!.per, 'perTopic.rate.per', 1_000),
      };
    }),
  };
}

export function parseKeyLimits(given: unknown): KeyLimits {
  checkKeys(given, ['concurrency', 'ifDead'], '`perKey` option');
  const { concurrency, ifDead } = given as KeyLimits;
  return {
    concurrency: optional(concurrency, (value) =>
      parseCount(value, 'perKey.concurrency', MAX_PER_KEY),
    ),
    ifDead: optional(ifDead, (value) =>
      parseChoice(value, 'perKey.ifDead', ['continue', 'hold'] as const),
    ),
  };
}
