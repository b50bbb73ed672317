import type { ClientSession } from 'mongoose';
import type { KeyLimits, Limits } from '../core/limits.js';
import type { RetryPolicy } from '../core/retry.js';

/** On PostgreSQL, a transactional handler takes a `DeliveryContext<PoolClient>`. */
export interface DeliveryContext<Session = ClientSession> {
  /** The message's id. On a retried dead occurrence, its schedule's. */
  readonly id: string;
  readonly topic: string;
  /** Only for a message that has one. */
  readonly key?: string;
  /** The planned time, the same on each retry. */
  readonly dueAt: Date;
  /** From 1. */
  readonly attempt: number;
  /** Aborts on a timeout, a lost lease, a remove, or at the end of a shutdown's drain. */
  readonly signal: AbortSignal;
  /** An idempotency key: the same on each retry, new for each occurrence and each version. */
  readonly deliveryKey: string;
  /** Only in a transactional handler: give it to each write. */
  readonly session?: Session;
}

/** One message of a batch. */
export interface BatchItem<T = Record<string, unknown>, Session = ClientSession> {
  readonly message: T;
  readonly context: DeliveryContext<Session>;
  /** The same as throwing `error`, for this message alone. In a batch of one key it fails them all. */
  readonly nack: (error?: unknown) => void;
}

export interface BatchRoute {
  size: number;
  wait: number;
  /** Gives the message as the handler takes it, or throws. */
  read(message: object): object;
  deliver(items: BatchItem<object>[]): unknown;
}

/** How this process delivers one topic. */
export interface Route {
  concurrency: number;
  timeout: number;
  lockTime: number;
  /** In place of `lockTime`, for a record that others wait for, such as a message with a key. */
  shortLockTime: number;
  retry: RetryPolicy;
  /** Whether more may be claimed than can start at once. */
  claimsAhead: boolean;
  // Each of these is for a feature.
  keepHistory?: number;
  keepDead?: number;
  steps: boolean;
  expiresAfter?: number;
  transactional: boolean;
  perKey: Required<KeyLimits>;
  perTopic?: Limits;
  batch?: BatchRoute;
  /** Resolves to ack, and rejects to nack. */
  deliver(message: object, context: DeliveryContext, timeout: Timeout): Promise<unknown>;
  /**
   * Only for a route that pulls its messages: whether it is asking for one now. Routes that the
   * same loop pulls from have the same function.
   */
  ready?: () => boolean;
}

/** The timeout of one delivery, for a route that may have to keep a message until it is pulled. */
export interface Timeout {
  pause(): void;
  restart(): void;
}

export interface Routes {
  /** `undefined` when every topic has a route. */
  topics(): readonly string[] | undefined;
  /** Those that a handler or a listener names, `'*'` included. */
  named(): Iterable<string>;
  get(topic: string): Route | undefined;
}
