import { Injectable, Logger } from '@nestjs/common';
import type { PitstopError } from './errors.js';
import { toFailure } from './failure.js';
import { parseChoice } from './input/values.js';

export interface DeliveryEvent {
  id: string;
  topic: string;
  /** Only for a message that has one. */
  key?: string;
  dueAt: Date;
  attempt: number;
  deliveryKey: string;
}

/** Times in milliseconds. An outcome is announced once it is written. */
export interface PitstopEventMap {
  /** With a `session`, the write may yet be rolled back. */
  stored: { id: string; topic: string; key?: string; dueAt: Date; kept: boolean };
  started: DeliveryEvent & { lateness: number };
  acked: DeliveryEvent & { duration: number };
  /** `retryAt` is `null` when `dead` or `expired` follows. */
  nacked: DeliveryEvent & { duration: number; error: unknown; retryAt: Date | null };
  /** Also when a handler with steps begins to wait. */
  snoozed: DeliveryEvent & { duration: number; until: Date };
  dead: DeliveryEvent & { error: unknown };
  /** It was dropped, as it could not start within its `expiresAfter`. */
  expired: DeliveryEvent;
  /** `removed`: by this process. `lost`: removed by another, or the lease ran out. */
  leaseLost: DeliveryEvent & { reason: 'removed' | 'lost' };
  /** Of Pitstop's own requests, which it repeats. A failed call of yours rejects instead. */
  storageError: { error: PitstopError };
  /** The database will not write this one record. It waits, and is tried again; the others go on. */
  parked: { id: string; topic: string; error: PitstopError };
  /** This process's own requests have failed or hung for a minute, and its health is down. */
  stalled: { error: PitstopError; duration: number };
  /** The requests that were failing work again. */
  storageRecovered: { outage: number };
  /** Messages are overdue on a topic that no process is taking. */
  unattended: { topic: string; overdueSince: Date };
  /** A declared schedule is stored, and no live worker declares it. It goes on until it is removed. */
  undeclared: { id: string; topic: string };
}

type Name = keyof PitstopEventMap;
type Listener<N extends Name> = (event: PitstopEventMap[N]) => unknown;

/** What happens in this process. Inject it, and call `on`. */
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
    leaseLost: [],
    storageError: [],
    parked: [],
    stalled: [],
    storageRecovered: [],
    unattended: [],
    undeclared: [],
  };

  /** Gives a function that ends the subscription. A listener that throws is only logged. */
  on<N extends Name>(name: N, listener: Listener<N>): () => void {
    parseChoice(name, 'event', Object.keys(this.listeners));
    const lists = this.listeners as Record<N, readonly Listener<N>[]>;
    const own: Listener<N> = (event) => listener(event);
    lists[name] = [...lists[name], own];
    return () => void (lists[name] = lists[name].filter((other) => other !== own));
  }

  /**
   * The event is only built if someone listens.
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
