import type { DeliveryEvent } from '../core/events.js';
import { fromPayload } from '../core/message/payload.js';
import type { Delivery } from '../engine/delivery.js';
import { failureOf, OUTCOME_NAMES, type Outcome } from '../engine/outcome.js';
import type { Runtime } from '../module/runtime.js';

/** One delivery that has ended. */
export interface Happening extends DeliveryEvent {
  /** The time at which the delivery started, by the fake clock. */
  at: Date;
  /** The payload. It is empty if the message died without reaching a handler. */
  message: Record<string, unknown>;
  outcome: 'acked' | 'nacked' | 'snoozed' | 'dead' | 'expired' | 'cancelled' | 'leaseLost';
  /** The error that was thrown, if any. */
  error?: unknown;
}

type PendingHappening = Omit<Happening, 'outcome'> & Partial<Happening>;

/**
 * Records deliveries in the order in which they start. The events for outcomes cannot give that
 * order: each is emitted only once its write is confirmed, and the message may be delivered again
 * before that.
 */
export class Happenings {
  private readonly entries = new Set<PendingHappening>();

  follow({ clock, engine, events }: Runtime): void {
    const open = new Map<Delivery, PendingHappening>();
    const begin = (delivery: Delivery, isReadable: boolean) => {
      const message = fromPayload((isReadable && delivery.record.payload) || {});
      const entry = delivery.event({ at: new Date(clock.now()), message });
      open.set(delivery, entry);
      this.entries.add(entry);
    };

    events.on('started', ({ id }) => begin(engine.findDelivery(id)!, true));
    events.on('leaseLost', ({ deliveryKey, attempt }) => {
      const lost = [...open.values()].find(
        (entry) => !entry.outcome && entry.deliveryKey === deliveryKey && entry.attempt === attempt,
      );
      if (lost) lost.outcome = 'leaseLost';
    });
    engine.on('ended', (delivery, outcome) => {
      if (!OUTCOME_NAMES[outcome.kind] || open.has(delivery)) return;
      begin(delivery, outcome.kind === 'expired' || outcome.kind === 'cancelled');
    });
    engine.on('released', (delivery, written) => {
      const entry = open.get(delivery);
      if (!entry) return;
      open.delete(delivery);
      if (written) Object.assign(entry, outcomeFields(written));
      if (!entry.outcome) this.entries.delete(entry);
    });
  }

  /** Returns the deliveries that have ended since the last call, and forgets them. */
  dequeueEnded(): Happening[] {
    const ended = [...this.entries].filter((entry): entry is Happening => !!entry.outcome);
    for (const entry of ended) this.entries.delete(entry);
    return ended;
  }
}

function outcomeFields(outcome: Outcome): Partial<Happening> {
  const failure = failureOf(outcome);
  return { outcome: OUTCOME_NAMES[outcome.kind], ...(failure && { error: failure.error }) };
}
