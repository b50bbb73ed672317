import { checkKeys } from './input/known-keys.js';
import { optional, parseChoice, parseCount, parseLength } from './input/values.js';
import type { Duration } from './schedule/duration.js';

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
}

/** `TopicLimits` after validation, with `per` in milliseconds. */
export interface Limits {
  concurrency?: number;
  rate?: { max: number; per: number };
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
