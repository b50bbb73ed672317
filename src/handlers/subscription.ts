import { PitstopValidationError } from '../core/errors.js';
import { isFlag } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseCount, parseKeeping, parseLength } from '../core/input/values.js';
import {
  parseKeyLimits,
  parseTopicLimits,
  type KeyLimits,
  type Limits,
  type TopicLimits,
} from '../core/limits.js';
import { ALL_TOPICS, isTopic, parseTopic, type Topic } from '../core/message/topic.js';
import { parseRetry, type RetryOptions, type RetryPolicy } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import type { TimingOptions } from '../core/schedule/timing.js';
import { parseExpiry } from '../core/terms/terms.js';
import type { DeliveryContext, Timeout } from '../engine/route.js';

export interface DeliveryOptions {
  /** A limit for this topic in this process. Default: the module's. */
  concurrency?: number;
  /** After it the signal aborts, and the message is nacked. Default: the module's. */
  timeout?: Duration;
  /** The length of this topic's leases. Default: the module's. */
  lockTime?: Duration;
  /** How often and how soon a message comes again. Default: the module's. */
  retry?: RetryOptions;
  /**
   * A message is dropped, in place of being started or retried, later than this after it was due.
   * Default: never.
   */
  expiresAfter?: Duration;
  /** Limits that all processes keep together. On `'*'` they count for each topic. Default: none. */
  perTopic?: TopicLimits;
  /** Default: one at a time for each key, and a dead message holds none up. */
  perKey?: KeyLimits;
  /** How long a row is kept for each attempt. `false` keeps none. Default: the module's. */
  keepHistory?: Duration | false;
  /** How long a dead message is kept. `false` keeps it for ever. Default: the module's. */
  keepDead?: Duration | false;
}

export type DeclaredSchedule = Pick<TimingOptions, (typeof SCHEDULE_KEYS)[number]>;

/** With `every` or `cron`, the handler declares a schedule that runs once across all replicas. */
export interface HandlerOptions extends DeliveryOptions, DeclaredSchedule {
  /**
   * Gives the handler `context.session`, whose writes commit together with the ack. Default:
   * `false`.
   */
  transactional?: boolean;
  /** Gives the handler a `StepContext`, with which it can sleep, wait and fan out. Default: `false`. */
  steps?: boolean;
}

/** A batch takes one slot, and is one start for a limit. */
export interface BatchOptions extends HandlerOptions {
  /** The handler is called once this many are due. Default: 100. */
  size?: number;
  /** Or once the earliest has been due for this long. Default: 0. */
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
] as const;
export const SCHEDULE_KEYS = ['every', 'cron', 'start', 'end', 'timeZone', 'missed'] as const;

const HANDLER_KEYS = [...DELIVERY_KEYS, 'transactional', 'steps', ...SCHEDULE_KEYS];
const BATCH_KEYS = ['size', 'wait'];
const MAX_BATCH = 10_000;

/** `DeliveryOptions`, checked and in milliseconds. */
export interface DeliverySettings {
  concurrency?: number;
  timeout?: number;
  lockTime?: number;
  retry?: Partial<RetryPolicy>;
  expiresAfter?: number;
  perTopic?: Limits;
  perKey?: KeyLimits;
  /** For each of these two, 0 switches it off. */
  keepHistory?: number;
  keepDead?: number;
}

export interface BatchSettings {
  size?: number;
  wait?: number;
}

/** A handler's or a listener's interest in one topic, or in all. */
export interface Subscription extends DeliverySettings {
  /** For errors, such as `Mailer.send`. */
  name: string;
  topic: string;
  type?: Topic;
  transactional: boolean;
  steps: boolean;
  /** Only for a handler that is called with a list of items. */
  batch?: BatchSettings;
  /** One function for all of a handler's subscriptions, so that it is called once. */
  call: (message: object, context: DeliveryContext, timeout?: Timeout) => unknown;
  /** Only a listener has it: whether its loop is waiting for a message. */
  ready?: () => boolean;
}

export function toSubscription(
  { name, call, ready }: Pick<Subscription, 'name' | 'call' | 'ready'>,
  topic: unknown,
  options: HandlerOptions,
): Subscription {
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
  };
}

export function checkFlags(options: HandlerOptions): void {
  for (const name of ['transactional', 'steps'] as const)
    optional(options[name], (value) => isFlag(value, name));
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
    keepHistory: optional(options.keepHistory, (value) => parseKeeping(value, 'keepHistory')),
    keepDead: optional(options.keepDead, (value) => parseKeeping(value, 'keepDead')),
  };
}

export function parseBatch({ size, wait }: BatchOptions): BatchSettings {
  return {
    size: optional(size, (value) => parseCount(value, 'size', MAX_BATCH)),
    wait: optional(wait, (value) => parseLength(value, 'wait', 0)),
  };
}

export function checkHandlerKeys(options: unknown, ofBatch: boolean): void {
  if ('limit' in Object(options)) {
    throw new PitstopValidationError(
      'A declared schedule takes no `limit`, as each boot would start it anew. Use `end`, or store it yourself.',
    );
  }
  const stored = ['rrule', 'jitter'].find((key) => key in Object(options));
  if (stored) {
    throw new PitstopValidationError(
      `A declared schedule takes no \`${stored}\`, as an earlier release could not boot on it. Store it yourself, under an id.`,
    );
  }
  checkKeys(options, ofBatch ? [...HANDLER_KEYS, ...BATCH_KEYS] : HANDLER_KEYS, 'option');
}
