import { Injectable, Logger } from '@nestjs/common';
import type { PitstopError } from './errors.js';
import { toFailure } from './failure.js';
import { parseChoice } from './input/values.js';
import type { MessageHeaders } from './message/headers.js';

export interface DeliveryEvent {
  id: string;
  topic: string;
  /** Present only if the message has a key. */
  key?: string;
  dueAt: Date;
  attempt: number;
  deliveryKey: string;
  /** Present only if the message has headers. */
  headers?: MessageHeaders;
}

/**
 * The events by name. Durations are in milliseconds. The event for an outcome is emitted after the
 * outcome has been written to the database.
 */
export interface PitstopEventMap {
  /** With a `session`, the write may yet be rolled back. */
  stored: { id: string; topic: string; key?: string; dueAt: Date; kept: boolean };
  started: DeliveryEvent & { lateness: number };
  acked: DeliveryEvent & { duration: number };
  /** `retryAt` is `null` when `dead` or `expired` follows. */
  nacked: DeliveryEvent & { duration: number; error: unknown; retryAt: Date | null };
  /** Also emitted when a handler with steps begins to wait, or to wait for the retry of a step. */
  snoozed: DeliveryEvent & { duration: number; until: Date };
  dead: DeliveryEvent & { error: unknown };
  /** The message was dropped, because it could not start within its `expiresAfter`. */
  expired: DeliveryEvent;
  /** A message with steps was deleted after `cancel`, and its undos have run. */
  cancelled: DeliveryEvent;
  /**
   * A try of a step with `retry`, or of an undo, has failed. `stepAttempt` is the number of that
   * try, and `retryAt` is `null` if it was the last. It is emitted before the failure is written.
   */
  stepFailed: DeliveryEvent & {
    step: string;
    isUndo: boolean;
    stepAttempt: number;
    error: unknown;
    retryAt: Date | null;
  };
  /**
   * The `reason` is `removed` if this process removed the message. It is `lost` if another process
   * removed it, or if the lease expired.
   */
  leaseLost: DeliveryEvent & { reason: 'removed' | 'lost' };
  /**
   * One of Pitstop's own requests failed, and will be retried. A call that the app makes rejects
   * instead.
   */
  storageError: { error: PitstopError };
  /**
   * The database will not write this one record. The write is retried later, and other writes
   * continue.
   */
  parked: { id: string; topic: string; error: PitstopError };
  /** This process's own requests have failed or hung for a minute, and its health is down. */
  stalled: { error: PitstopError; duration: number };
  /** The requests that were failing work again. */
  storageRecovered: { outage: number };
  /** Messages are overdue on a topic that no process is claiming from. */
  unattended: { topic: string; overdueSince: Date };
  /**
   * A declared schedule is stored, but no live worker declares it. It keeps recurring until it is
   * removed. With `subscriber`, the same is true of a subscription, which keeps getting copies
   * until `unsubscribe` ends it. `id` is then the topic of those copies.
   */
  undeclared: { id: string; topic: string; subscriber?: string };
}

type Name = keyof PitstopEventMap;
type Listener<N extends Name> = (event: PitstopEventMap[N]) => unknown;

/** Emits the events of this process. Inject it, and call `on` to subscribe. */
@Injectable()
export class PitstopEvents {
  private readonly logger = new Logger('Pitstop');
  private readonly listeners: { [N in Name]: readonly Listener<N>[] } = {
    stored: [],
    started: [],
    acked: [],
    nacked: [],
    snoozed: [],
    dead: [],
    expired: [],
    cancelled: [],
    stepFailed: [],
    leaseLost: [],
    storageError: [],
    parked: [],
    stalled: [],
    storageRecovered: [],
    unattended: [],
    undeclared: [],
  };

  /** Returns a function that unsubscribes. If a listener throws, the error is only logged. */
  on<N extends Name>(name: N, listener: Listener<N>): () => void {
    parseChoice(name, 'event', Object.keys(this.listeners));
    const lists = this.listeners as Record<N, readonly Listener<N>[]>;
    // The wrapper keeps two subscriptions of the same function distinct.
    const wrapper: Listener<N> = (event) => listener(event);
    lists[name] = [...lists[name], wrapper];
    return () => {
      lists[name] = lists[name].filter((other) => other !== wrapper);
    };
  }

  /**
   * Calls `build` only if the event has a listener.
   * @internal
   */
  emit<N extends Name>(name: N, build: () => PitstopEventMap[N]): void {
    const listeners: readonly Listener<N>[] = this.listeners[name];
    if (listeners.length === 0) return;
    const event = build();
    for (const listener of listeners) {
      try {
        const result = listener(event) as Partial<Promise<unknown>> | undefined;
        void result?.then?.(undefined, (error) => this.listenerFailed(name, error));
      } catch (error) {
        this.listenerFailed(name, error);
      }
    }
  }

  private listenerFailed(name: Name, error: unknown): void {
    const { message, stack } = toFailure(error, 0);
    this.logger.error(`A listener for "${name}" threw: ${JSON.stringify(message)}`, stack);
  }
}
