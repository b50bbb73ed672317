import type { PitstopError } from '../errors.js';
import type { MessageRecord } from '../storage/record.js';
import type { Lease } from '../storage/storage.js';
import type { DeliveryEvent } from './events.js';
import type { DeliveryContext } from './route.js';

/** One claimed message, from its claim until its lease is settled or lost. */
export class Delivery implements Lease {
  readonly id: string;
  readonly token: string;
  readonly version: string;
  leaseEnd: number;
  /** By `Clock.elapsed`. */
  startedAt: number | undefined;
  duration = 0;
  /** Its outcome is known, and is being written. */
  ended = false;
  /** The lease is gone: nothing more is written for it. */
  lost = false;
  /** This process has stored a newer version since the claim. */
  replaced = false;
  /** Inside a transaction, which a renewal would break. */
  pinned = false;
  /** Ticks of the lease keeper since a renewal was needed. */
  unrenewedFor = 0;

  private controller?: AbortController;

  constructor(
    readonly record: MessageRecord,
    readonly claimedAt: number,
  ) {
    this.id = record.id;
    this.token = record.token!;
    this.version = record.version;
    this.leaseEnd = record.leaseEnd!;
  }

  get key(): string {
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
    const { scheduleId, topic, dueAt, attempts } = this.record;
    const signal = () => this.signal;
    return {
      id: scheduleId ?? this.id,
      topic,
      dueAt: new Date(dueAt),
      attempt: attempts,
      deliveryKey: this.key,
      get signal() {
        return signal();
      },
    };
  }

  event(): DeliveryEvent {
    const { topic, dueAt, attempts } = this.record;
    return { id: this.id, topic, dueAt: new Date(dueAt), attempt: attempts, deliveryKey: this.key };
  }
}
