import type { PitstopError } from '../core/errors.js';
import type { DeliveryEvent } from '../core/events.js';
import { UnrecoverableError } from '../core/handler-errors.js';
import { sizeOf } from '../core/message/bson.js';
import type { MessageRecord } from '../storage/record.js';
import type { Lease } from '../storage/storage.js';
import type { Outcome } from './outcome.js';
import type { DeliveryContext } from './route.js';

/** One claimed message, from its claim until its lease is settled or lost. */
export class Delivery implements Lease {
  readonly id: string;
  readonly token: string;
  readonly version: string;
  /** Its payload's, in bytes. */
  readonly size: number;
  /** As it was claimed. A finished step lowers the record's own. */
  readonly attempt: number;
  leaseEnd: number;
  /** When it began to wait for a slot, and when it got one: by `Clock.elapsed`. */
  queuedAt = 0;
  startedAt: number | undefined;
  duration = 0;
  /** How long after its due time it is meant to start. */
  delay = 0;
  /** Its outcome is known, and is being written. */
  ended = false;
  /** The lease is gone: nothing more is written for it. */
  lost = false;
  /** The version that has been stored in its place since the claim, if that is known. */
  successor: MessageRecord | undefined;
  /** Inside a transaction, which a renewal would break. */
  pinned = false;
  /** Of its transaction, while that is open. */
  session: unknown;
  /** Its outcome is written already: an ack in that transaction, or the start of a wait. */
  committed = false;
  /** Its outcome, once that is known to be written under its lease. */
  written: Outcome | undefined;

  /** What its handler returned. */
  result: unknown;
  private controller?: AbortController;

  constructor(
    readonly record: MessageRecord,
    readonly claimedAt: number,
    /** Its topic's. */
    readonly lockTime: number,
  ) {
    this.id = record.id;
    this.token = record.token!;
    this.version = record.version;
    this.size = sizeOf(record.payload);
    this.attempt = record.attempts;
    this.leaseEnd = record.leaseEnd!;
  }

  get deliveryKey(): string {
    return `${this.version}:${this.record.dueAt}`;
  }

  /** Made on first use: it costs more than all the rest of a delivery. */
  get signal(): AbortSignal {
    return (this.controller ??= new AbortController()).signal;
  }

  get aborted(): boolean {
    return this.controller?.signal.aborted ?? false;
  }

  abort(reason: PitstopError): void {
    (this.controller ??= new AbortController()).abort(reason);
  }

  context(): DeliveryContext {
    return new Context(this);
  }

  /** What every event says of it, and these `details`. */
  event<T extends object>(details: T): DeliveryEvent & T {
    const { topic, key, dueAt } = this.record;
    const event = {
      id: this.id,
      topic,
      dueAt: new Date(dueAt),
      attempt: this.attempt,
      deliveryKey: this.deliveryKey,
    };
    return Object.assign(event, key === undefined ? undefined : { key }, details);
  }
}

class Context implements DeliveryContext {
  /** An own property, so that a spread keeps it; one getter for all, so that it is cheap. */
  static readonly #signal = {
    enumerable: true,
    get(this: Context) {
      return this.#delivery.signal;
    },
  };

  declare readonly signal: AbortSignal;
  declare readonly key?: string;
  readonly id: string;
  readonly topic: string;
  readonly dueAt: Date;
  readonly attempt: number;
  readonly deliveryKey: string;
  readonly #delivery: Delivery;

  constructor(delivery: Delivery) {
    const { record } = (this.#delivery = delivery);
    this.id = record.scheduleId ?? record.id;
    this.topic = record.topic;
    this.dueAt = new Date(record.dueAt);
    this.attempt = record.attempts;
    this.deliveryKey = delivery.deliveryKey;
    if (record.key !== undefined) this.key = record.key;
    Object.defineProperty(this, 'signal', Context.#signal);
  }
}

// A decorator cannot check the type of its method's context, so the mistake is explained here.
for (const name of ['step', 'sleep', 'waitFor', 'children', 'progress']) {
  const value = () => {
    throw new UnrecoverableError(
      `\`${name}\` is only for a handler with steps. Add { steps: true } to its @OnDeferredMessage.`,
    );
  };
  Object.defineProperty(Context.prototype, name, { value, writable: true });
}
