import type { ClientSession } from 'mongoose';
import type { RetryPolicy } from '../core/retry.js';

/** On PostgreSQL, a transactional handler takes a `DeliveryContext<PoolClient>`. */
export interface DeliveryContext<Session = ClientSession> {
  /** The message's id. On a retried dead occurrence, its schedule's. */
  readonly id: string;
  readonly topic: string;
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

/** How this process delivers one topic. */
export interface Route {
  concurrency: number;
  timeout: number;
  lockTime: number;
  retry: RetryPolicy;
  transactional: boolean;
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
  get(topic: string): Route | undefined;
}
