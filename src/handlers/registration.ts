import { parseErrorClasses, type ErrorClass } from '../core/error-classes.js';
import { PitstopValidationError } from '../core/errors.js';
import { isFlag } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseCount, parseRetention, parseLength } from '../core/input/values.js';
import {
  parseKeyLimits,
  parseTopicLimits,
  type KeyLimits,
  type KeySettings,
  type Limits,
  type TopicLimits,
} from '../core/limits.js';
import type { Subscriber } from '../core/message/subscriber.js';
import { ALL_TOPICS, isTopic, parseTopic, type Topic } from '../core/message/topic.js';
import { parseRetry, type RetryOptions, type RetryPolicy } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import type { TimingOptions } from '../core/schedule/timing.js';
import { parseExpiry } from '../core/terms/terms.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';

/** The options that handlers and listeners share. They decide how a topic is delivered. */
export interface DeliveryOptions {
  /** How many of this topic's messages may run at once in this process. Default: the module's. */
  concurrency?: number;
  /**
   * How long one attempt may run. After this time, `context.signal` aborts and the message is
   * nacked. Default: the module's.
   */
  timeout?: Duration;
  /**
   * How long a lease on a message of this topic lasts. It is renewed while the handler runs. If the
   * process crashes, the message is delivered again once the lease ends. Default: the module's.
   */
  lockTime?: Duration;
  /** How often and how soon a message is retried after a failure. Default: the module's. */
  retry?: RetryOptions;
  /**
   * How long after its due time a message may still be started or retried. After this time it is
   * dropped. Default: it never expires.
   */
  expiresAfter?: Duration;
  /**
   * Limits on concurrency and rate that apply across all processes. On a handler of `'*'`, they
   * apply to each topic separately. Default: none.
   */
  perTopic?: TopicLimits;
  /**
   * How the messages that share a `key` are run. Default: one at a time for each key, and a dead
   * message does not block its key.
   */
  perKey?: KeyLimits;
  /**
   * How long the history keeps a row for each attempt. `false` records no history. Default: the
   * module's.
   */
  keepHistory?: Duration | false;
  /** How long a dead message is kept. `false` keeps it forever. Default: the module's. */
  keepDead?: Duration | false;
  /** A topic in which each death of a message stores a `DeadMessage`. Default: none. */
  onDead?: string | Topic;
}

export type DeclaredSchedule = Pick<TimingOptions, (typeof SCHEDULE_KEYS)[number]>;

/**
 * The options of `@OnDeferredMessage`. With `every` or `cron`, the handler also declares a
 * schedule, each occurrence of which runs once across all replicas.
 */
export interface HandlerOptions extends DeliveryOptions, DeclaredSchedule {
  /**
   * Makes the handler a subscriber with this name. It gets a copy of each message, with attempts of
   * its own, so its failures do not affect the topic's other subscribers. Default: a plain handler.
   */
  subscriber?: string;
  /**
   * Runs the handler in a transaction. Writes that use `context.session` commit together with the
   * ack. Default: `false`.
   */
  transactional?: boolean;
  /**
   * Passes the handler a `StepContext`, with which it can run steps, sleep, wait for notices and
   * store child messages. Default: `false`.
   */
  steps?: boolean;
  /**
   * With `steps`, the app's own error classes that a step may throw and the handler may catch. A
   * recorded failure keeps such a class, so that `instanceof` matches it in a later call. Default:
   * only the classes of JavaScript, Nest and Pitstop are kept.
   */
  errors?: readonly ErrorClass[];
}

/**
 * The options of `@OnDeferredBatch`. A whole batch counts as one run towards `concurrency`, and as
 * one start towards a limit.
 */
export interface BatchOptions extends HandlerOptions {
  /** The most messages in a batch. The handler is called once this many are due. Default: 100. */
  size?: number;
  /**
   * How long to wait for a batch to fill. The handler is called with a smaller batch once its
   * earliest message has been due for this long. Default: 0.
   */
  wait?: Duration;
}

export const DELIVERY_KEYS = [
  'concurrency',
  'timeout',
  'lockTime',
  'retry',
  'expiresAfter',
  'perTopic',
  'perKey',
  'keepHistory',
  'keepDead',
  'onDead',
] as const;
export const SCHEDULE_KEYS = ['every', 'cron', 'start', 'end', 'timeZone', 'missed'] as const;

const HANDLER_KEYS = [
  ...DELIVERY_KEYS,
  'subscriber',
  'transactional',
  'steps',
  'errors',
  ...SCHEDULE_KEYS,
];
const BATCH_KEYS = ['size', 'wait'];
const MAX_BATCH = 10_000;

/** `DeliveryOptions` after validation, with durations in milliseconds. */
export interface DeliverySettings {
  concurrency?: number;
  timeout?: number;
  lockTime?: number;
  retry?: Partial<RetryPolicy>;
  expiresAfter?: number;
  perTopic?: Limits;
  perKey?: KeySettings;
  /** In `keepHistory` and `keepDead`, 0 stands for the option `false`. */
  keepHistory?: number;
  keepDead?: number;
  onDead?: string;
}

export interface BatchSettings {
  size?: number;
  wait?: number;
}

/** The registration of a handler or a listener for one topic, or for all topics. */
export interface Registration extends DeliverySettings {
  /** The name that error messages use for the handler, such as `Mailer.send`. */
  name: string;
  topic: string;
  /** Present only for a subscriber, whose `topic` is that of its copies, and for a copier. */
  role?: 'subscriber' | 'copier';
  subscriber?: Subscriber;
  /** The typed topic, if any, against which each message is validated before the call. */
  type?: Topic;
  transactional: boolean;
  steps: boolean;
  errors?: readonly ErrorClass[];
  /** Present only for an `@OnDeferredBatch` handler. */
  batch?: BatchSettings;
  /**
   * Calls the handler. All registrations of one handler share this function, so that the handler is
   * called only once for a message that matches several of them.
   */
  call: (message: object, context: DeliveryContext, timeout?: Timeout) => unknown;
  /** Present only for a listener. Returns whether its loop is waiting for a message. */
  ready?: () => boolean;
}

export function toRegistration(
  { name, call, ready }: Pick<Registration, 'name' | 'call' | 'ready'>,
  topic: unknown,
  options: HandlerOptions,
): Registration {
  checkFlags(options);
  return {
    name,
    call,
    ready,
    topic: topic === ALL_TOPICS ? ALL_TOPICS : parseTopic(topic),
    type: isTopic(topic) ? topic : undefined,
    ...parseDelivery(options),
    transactional: options.transactional ?? false,
    steps: options.steps ?? false,
    errors: optional(options.errors, parseErrorClasses),
  };
}

export function checkFlags(options: HandlerOptions): void {
  for (const name of ['transactional', 'steps'] as const) {
    optional(options[name], (value) => isFlag(value, name));
  }
}

export function parseDelivery(options: DeliveryOptions): DeliverySettings {
  return {
    concurrency: optional(options.concurrency, (value) => parseCount(value, 'concurrency')),
    timeout: optional(options.timeout, (value) => parseLength(value, 'timeout', 1)),
    lockTime: optional(options.lockTime, (value) => parseLength(value, 'lockTime', 100)),
    retry: optional(options.retry, parseRetry),
    expiresAfter: optional(options.expiresAfter, parseExpiry),
    perTopic: optional(options.perTopic, parseTopicLimits),
    perKey: optional(options.perKey, parseKeyLimits),
    keepHistory: optional(options.keepHistory, (value) => parseRetention(value, 'keepHistory')),
    keepDead: optional(options.keepDead, (value) => parseRetention(value, 'keepDead')),
    onDead: optional(options.onDead, parseOnDead),
  };
}

function parseOnDead(value: unknown): string {
  try {
    return parseTopic(value);
  } catch (error) {
    throw new PitstopValidationError(`\`onDead\` must name a topic. ${(error as Error).message}`);
  }
}

export function parseBatch({ size, wait }: BatchOptions): BatchSettings {
  return {
    size: optional(size, (value) => parseCount(value, 'size', MAX_BATCH)),
    wait: optional(wait, (value) => parseLength(value, 'wait', 0)),
  };
}

export function checkHandlerKeys(options: unknown, isBatch: boolean): void {
  if ('limit' in Object(options)) {
    throw new PitstopValidationError(
      'A declared schedule takes no `limit`, as each boot would start it anew. Use `end`, or store it yourself.',
    );
  }
  if ('backfill' in Object(options)) {
    throw new PitstopValidationError(
      'A declared schedule takes no `backfill`, as a boot on a new database would replay its whole past. Store it yourself, under an id.',
    );
  }
  const stored = ['rrule', 'jitter'].find((key) => key in Object(options));
  if (stored) {
    throw new PitstopValidationError(
      `A declared schedule takes no \`${stored}\`, as an earlier release could not boot on it. Store it yourself, under an id.`,
    );
  }
  checkKeys(options, isBatch ? [...HANDLER_KEYS, ...BATCH_KEYS] : HANDLER_KEYS, 'option');
}
