import type { DeliveryEvent } from '../core/events.js';
import { fromPayload } from '../core/message/payload.js';
import type { Delivery } from '../engine/delivery.js';
import { failureOf, OUTCOME_NAMES, type Outcome } from '../engine/outcome.js';
import type { Runtime } from '../module/runtime.js';

/** One delivery that has ended. */
export interface Happening extends DeliveryEvent {
  /** When it started, by the fake clock. */
  at: Date;
  /** Empty if it died without reaching a handler. */
  message: Record<string, unknown>;
  outcome: 'acked' | 'nacked' | 'snoozed' | 'dead' | 'expired' | 'leaseLost';
  /** What was thrown. */
  error?: unknown;
}

type Entry = Omit<Happening, 'outcome'> & Partial<Happening>;

/**
 * Writes down deliveries, in the order in which they start. An outcome's event waits for the answer
 * to its write, and the message may come again before that, so events cannot give the order.
 */
export class Happenings {
  private readonly entries = new Set<Entry>();

  follow({ clock, engine, events }: Runtime): void {
    const open = new Map<Delivery, Entry>();
    const begin = (delivery: Delivery, isReadable: boolean) => {
      const message = fromPayload((isReadable && delivery.record.payload) || {});
      const entry = delivery.event({ at: new Date(clock.now()), message });
      open.set(delivery, entry);
      this.entries.add(entry);
    };

    events.on('started', ({ id }) => begin(engine.held(id)!, true));
    events.on('leaseLost', ({ deliveryKey, attempt }) => {
      const lost = [...open.values()].find(
        (entry) => !entry.outcome && entry.deliveryKey === deliveryKey && entry.attempt === attempt,
      );
      if (lost) lost.outcome = 'leaseLost';
    });
    engine.on('ended', (delivery, outcome) => {
      if (!OUTCOME_NAMES[outcome.kind] || open.has(delivery)) return;
      begin(delivery, outcome.kind === 'expired');
    });
    engine.on('released', (delivery, written) => {
      const entry = open.get(delivery);
      if (!entry) return;
      open.delete(delivery);
      if (written) Object.assign(entry, endOf(written));
      if (!entry.outcome) this.entries.delete(entry);
    });
  }

  /** Those that have ended since the last call. */
  take(): Happening[] {
    const ended = [...this.entries].filter((entry): entry is Happening => !!entry.outcome);
    for (const entry of ended) this.entries.delete(entry);
    return ended;
  }
}

function endOf(outcome: Outcome): Partial<Happening> {
  const failure = failureOf(outcome);
  return { outcome: OUTCOME_NAMES[outcome.kind], ...(failure && { error: failure.error }) };
}
