import type { ClientSession } from 'mongoose';
import type { ErrorClass } from '../core/error-classes.js';
import type { Limits, PerKey } from '../core/limits.js';
import type { MessageHeaders } from '../core/message/headers.js';
import type { RetryPolicy } from '../core/retry.js';

/**
 * On PostgreSQL, a transactional handler takes a `DeliveryContext<PoolClient>`. With
 * `transactions.run`, `Session` is the type of the ORM's transaction.
 */
export interface DeliveryContext<Session = ClientSession> {
  /**
   * The message's id. For a dead occurrence that is retried, it is the id of the schedule. For a
   * subscriber, it is the id of the original.
   */
  readonly id: string;
  /** For a subscriber, the id of its own copy, which `get`, `notify` and `cancel` take. */
  readonly copyId?: string;
  readonly topic: string;
  /** The message's key, if it has one. */
  readonly key?: string;
  /** The planned time, the same on each retry. */
  readonly dueAt: Date;
  /** The number of this attempt, starting at 1. */
  readonly attempt: number;
  /** Aborts on a timeout, a lost lease, a remove, or at the end of a shutdown's drain. */
  readonly signal: AbortSignal;
  /** An idempotency key: the same on each retry, new for each occurrence and each version. */
  readonly deliveryKey: string;
  /**
   * The headers that were stored with the message, or `{}`. Pitstop always sets them: they are
   * optional only so that a test can build a context without them.
   */
  readonly headers?: MessageHeaders;
  /**
   * Stores a progress value, which `get` and the dashboard show. You need not await it. In a
   * transactional handler it does nothing. Like `headers`, it is always set.
   */
  readonly progress?: (value: unknown) => Promise<void>;
  /** The session of a transactional handler. Pass it to each write. Other handlers have none. */
  readonly session?: Session;
}

/** One message of a batch. */
export interface BatchItem<T = Record<string, unknown>, Session = ClientSession> {
  readonly message: T;
  readonly context: DeliveryContext<Session>;
  /**
   * Fails this message alone, as if its handler had thrown `error`. In a batch of one key, it fails
   * all the messages.
   */
  readonly nack: (error?: unknown) => void;
}

/** The options and the handler of a topic that is delivered in batches. */
export interface BatchRoute {
  size: number;
  wait: number;
  /** On a typed topic, converts a payload to that type, and rejects if it is not valid. */
  read?: (message: object) => Promise<object>;
  deliver(items: BatchItem<object>[]): unknown;
}

/** The options and the handlers that this process has for one topic. */
export interface Route {
  concurrency: number;
  timeout: number;
  lockTime: number;
  /**
   * Used instead of `lockTime` for a record that other messages wait for, such as a message with a
   * key, so that a crash does not block them for long.
   */
  shortLockTime: number;
  retry: RetryPolicy;
  /** Whether more messages may be claimed than can start at once. */
  claimsAhead: boolean;
  // The options from here to `batch` are read by features, and not by the engine.
  /**
   * How the process comes to deliver the topic: by handlers that name it, only by a handler of
   * `'*'`, as the subscriber whose copies are in it, or to make the copies of its messages.
   */
  role: 'handler' | 'wildcard' | 'subscriber' | 'copier';
  /** The topics in which each death stores a message. */
  onDead: readonly string[];
  keepHistory?: number;
  keepDead?: number;
  steps: boolean;
  errors?: readonly ErrorClass[];
  expiresAfter?: number;
  transactional: boolean;
  perKey: PerKey;
  perTopic?: Limits;
  batch?: BatchRoute;
  /**
   * Calls the topic's handlers. The message is acked if this resolves, and nacked if it rejects.
   */
  deliver(message: object, context: DeliveryContext, timeout: Timeout): Promise<unknown>;
  /**
   * Set only for a route whose messages are pulled by a listener's loop. Returns whether the loop
   * is waiting for a message. All the routes of one listener have the same function.
   */
  ready?: () => boolean;
}

/**
 * Controls the timeout of one delivery. A listener pauses it while the message waits to be pulled,
 * and restarts it when the message is pulled.
 */
export interface Timeout {
  pause(): void;
  restart(): void;
}

/** The routes of all the topics that this process delivers. */
export interface Routes {
  /** Returns the topics that have a route, or `undefined` if every topic has one. */
  topics(): readonly string[] | undefined;
  /** Returns the topics that a handler or a listener names, including `'*'`. */
  named(): Iterable<string>;
  get(topic: string): Route | undefined;
}
