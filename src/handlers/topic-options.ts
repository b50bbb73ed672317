import { PitstopError, PitstopValidationError } from '../core/errors.js';
import type { KeyLimits } from '../core/limits.js';
import { show } from '../core/message/show.js';
import { parseTopic } from '../core/message/topic.js';
import { isPlainObject } from '../core/message/values.js';
import type { RetryOptions } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import {
  checkFlags,
  checkHandlerKeys,
  parseBatch,
  parseDelivery,
  SCHEDULE_KEYS,
  type BatchOptions,
  type BatchSettings,
  type DeclaredSchedule,
  type DeliverySettings,
} from './subscription.js';

type Wider =
  | 'concurrency'
  | 'retry'
  | 'transactional'
  | 'steps'
  | 'cron'
  | 'every'
  | 'size'
  | 'perTopic'
  | 'perKey';

/** What the module's `topics` gives one topic. `undefined` counts as not given. */
export interface TopicOptions extends Omit<BatchOptions, Wider> {
  /** A limit for this topic in this process. Default: the decorator's. */
  concurrency?: number | string;
  /** Default: the decorator's. */
  retry?: Omit<RetryOptions, 'attempts'> & { attempts?: number | string };
  /** Default: the decorator's. */
  transactional?: boolean | string;
  /** Default: the decorator's. */
  steps?: boolean | string;
  /** Default: the decorator's. */
  perTopic?: { concurrency?: number | string; rate?: { max: number | string; per: Duration } };
  /** Default: the decorator's. */
  perKey?: Omit<KeyLimits, 'concurrency'> & { concurrency?: number | string };
  /** Default: the decorator's. */
  size?: number | string;
  /**
   * `false`: this process neither declares the topic's schedule nor runs its occurrences. Default:
   * the decorator's.
   */
  cron?: string | false;
  /** Default: the decorator's. */
  every?: Duration | false;
}

export interface TopicSettings {
  delivery: DeliverySettings;
  batch: BatchSettings;
  transactional: boolean | undefined;
  steps: boolean | undefined;
  /** Only the options that are given, or `false`. */
  schedule: DeclaredSchedule | false;
}

export type Topics = ReadonlyMap<string, TopicSettings>;

export function parseTopics(given: unknown): Topics {
  if (!isPlainObject(given)) {
    throw new PitstopValidationError(
      `\`topics\` must be an object such as { report: { cron: '0 9 * * *' } }; got ${show(given)}.`,
    );
  }
  const entries = Object.entries(given).filter(([, options]) => options !== undefined);
  return new Map(
    entries.map(([name, options]) =>
      naming(inTopics(name), () => [parseTopic(name), toSettings(options)]),
    ),
  );
}

function toSettings(given: unknown): TopicSettings {
  checkHandlerKeys(given, true);
  const options = given as BatchOptions & Record<string, unknown>;
  checkFlags(options);
  const keys = SCHEDULE_KEYS.filter((key) => options[key] !== undefined);
  const rules: unknown[] = [options.cron, options.every].filter((rule) => rule !== undefined);
  const isOff = rules.length > 0 && rules.every((rule) => rule === false);
  // Beside a rule of the other kind, `false` only says which of them is meant.
  const timing = keys
    .map((key) => [key, options[key]] as const)
    .filter(([, value]) => (value as unknown) !== false);
  return {
    delivery: parseDelivery(options),
    batch: parseBatch(options),
    transactional: options.transactional,
    steps: options.steps,
    schedule: !isOff && Object.fromEntries(timing),
  };
}

export function inTopics(name: string): string {
  return `\`topics\` for ${show(name)}`;
}

/** Puts the place of a setting before what is wrong with it. */
export function naming<T>(place: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof PitstopError)) throw error;
    throw new PitstopValidationError(`${place}: ${error.message}`);
  }
}
