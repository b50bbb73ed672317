import { parseErrorClasses, type ErrorClass } from '../core/error-classes.js';
import { PitstopError, PitstopValidationError } from '../core/errors.js';
import { optional } from '../core/input/values.js';
import type { KeyLimits } from '../core/limits.js';
import { show } from '../core/message/show.js';
import { ALL_TOPICS, parseTopic, type Topic } from '../core/message/topic.js';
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
  type Registration,
} from './registration.js';

/** The options that `TopicOptions` also accepts as text or as `false`. */
type WidenedOption =
  | 'concurrency'
  | 'retry'
  | 'transactional'
  | 'steps'
  | 'cron'
  | 'every'
  | 'size'
  | 'perTopic'
  | 'perKey'
  | 'onDead';

/**
 * The options of one topic in the module's `topics`. They override those of the topic's decorators.
 * An option that is `undefined` counts as not given.
 */
export interface TopicOptions extends Omit<BatchOptions, WidenedOption | 'subscriber'> {
  /**
   * How many of this topic's messages may run at once in this process. Default: the decorator's.
   */
  concurrency?: number | string;
  /** How often and how soon a message is retried after a failure. Default: the decorator's. */
  retry?: Omit<RetryOptions, 'attempts'> & { attempts?: number | string };
  /** Whether the handler runs in a transaction with its ack. Default: the decorator's. */
  transactional?: boolean | string;
  /** Whether the handler gets a `StepContext`. Default: the decorator's. */
  steps?: boolean | string;
  /** Limits on concurrency and rate that apply across all processes. Default: the decorator's. */
  perTopic?: { concurrency?: number | string; rate?: { max: number | string; per: Duration } };
  /** How the messages that share a `key` are run. Default: the decorator's. */
  perKey?: Pick<KeyLimits, 'ifDead'> & TopicOptions['perTopic'];
  /**
   * A topic in which each death of a message stores a `DeadMessage`. With `false`, a death stores
   * none, even if a handler of `'*'` has `onDead`. Default: the decorator's.
   */
  onDead?: string | Topic | false;
  /** The most messages in a batch, for `@OnDeferredBatch`. Default: the decorator's. */
  size?: number | string;
  /**
   * The cron pattern of the topic's schedule. With `false`, this process neither declares the
   * schedule nor runs its occurrences. Default: the decorator's.
   */
  cron?: string | false;
  /** The interval of the topic's schedule, or `false` as for `cron`. Default: the decorator's. */
  every?: Duration | false;
}

/** `TopicOptions` after validation, with durations in milliseconds. */
export interface TopicSettings {
  delivery: Omit<DeliverySettings, 'onDead'> & { onDead?: string | false };
  batch: BatchSettings;
  transactional: boolean | undefined;
  steps: boolean | undefined;
  errors: readonly ErrorClass[] | undefined;
  /** The timing options that were given, or `false` if the schedule is switched off. */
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
      withSubject(subjectOfTopic(name), () => [parseTopic(name), toSettings(options)]),
    ),
  );
}

function toSettings(given: unknown): TopicSettings {
  checkHandlerKeys(given, true);
  const options = given as BatchOptions & Record<string, unknown>;
  checkFlags(options);
  if (options.subscriber !== undefined) {
    throw new PitstopValidationError(
      "`subscriber` is only for a decorator. Give a subscriber's options under '<topic>/<subscriber>'.",
    );
  }
  const keys = SCHEDULE_KEYS.filter((key) => options[key] !== undefined);
  const rules: unknown[] = [options.cron, options.every].filter((rule) => rule !== undefined);
  const isOff = rules.length > 0 && rules.every((rule) => rule === false);
  // In `{ cron: false, every: '1h' }` or the reverse, `false` does not switch the schedule off. It
  // only says which of the two rules is meant, so it is dropped.
  const timing = keys
    .map((key) => [key, options[key]] as const)
    .filter(([, value]) => (value as unknown) !== false);
  return {
    delivery: parseTopicDelivery(options),
    batch: parseBatch(options),
    transactional: options.transactional,
    steps: options.steps,
    errors: optional(options.errors, parseErrorClasses),
    schedule: !isOff && Object.fromEntries(timing),
  };
}

/** Unlike a decorator, the module's `topics` may switch `onDead` off with `false`. */
function parseTopicDelivery(options: BatchOptions): TopicSettings['delivery'] {
  if ((options as TopicOptions).onDead !== false) return parseDelivery(options);
  return { ...parseDelivery({ ...options, onDead: undefined }), onDead: false };
}

/** Returns the topics that get a registration's `onDead` messages, once `topics` is applied. */
export function onDeadTopicsOf({ topic, onDead }: Registration, topics: Topics): string[] {
  const given =
    topic === ALL_TOPICS
      ? [onDead, ...[...topics.values()].map(({ delivery }) => delivery.onDead)]
      : [topics.get(topic)?.delivery.onDead ?? onDead];
  return given.filter((each) => typeof each === 'string');
}

/** Names a topic's entry in the module's `topics`, as the subject of an error message. */
export function subjectOfTopic(name: string): string {
  return `\`topics\` for ${show(name)}`;
}

/** Runs `read`, and prefixes any `PitstopError` from it with `subject`, which names a setting. */
export function withSubject<T>(subject: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof PitstopError)) throw error;
    throw new PitstopValidationError(`${subject}: ${error.message}`);
  }
}
