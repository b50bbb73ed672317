import type { DeliveryEvent } from '../core/events.js';
import type { Payload } from '../core/message/bson.js';
import { fromPayload } from '../core/message/payload.js';
import type { Runtime } from '../module/runtime.js';

const OUTCOMES = ['acked', 'nacked', 'snoozed', 'dead', 'expired', 'leaseLost'] as const;

/** One delivery that has ended. */
export interface Happening extends DeliveryEvent {
  /** When it started, by the fake clock. */
  at: Date;
  /** Empty if it died without reaching a handler. */
  message: Record<string, unknown>;
  outcome: (typeof OUTCOMES)[number];
  /** What was thrown. */
  error?: unknown;
}

type Entry = Omit<Happening, 'outcome'> & Partial<Happening>;

/** Writes down deliveries, in the order in which they start. */
export class Happenings {
  private entries: Entry[] = [];
  private readonly latest = new Map<string, Entry>();

  follow(runtime: Runtime): void {
    const { engine, events } = runtime;
    events.on('started', (event) =>
      this.begin(event, runtime, engine.held(event.id)?.record.payload),
    );
    for (const outcome of OUTCOMES) {
      events.on(outcome, (event) => {
        const entry =
          this.latest.get(keyOf(event)) ??
          this.begin(
            event,
            runtime,
            outcome === 'expired' ? engine.held(event.id)?.record.payload : null,
          );
        entry.outcome = outcome;
        if ('error' in event) entry.error = event.error;
      });
    }
  }

  /** Those that have ended since the last call. */
  take(): Happening[] {
    const ended = this.entries.filter((entry): entry is Happening => entry.outcome !== undefined);
    this.entries = this.entries.filter((entry) => entry.outcome === undefined);
    for (const [key, entry] of this.latest) if (entry.outcome) this.latest.delete(key);
    return ended;
  }

  private begin(event: DeliveryEvent, runtime: Runtime, payload?: Payload | null): Entry {
    const { id, topic, key, dueAt, attempt, deliveryKey } = event;
    const at = new Date(runtime.clock.now());
    const entry = {
      id,
      topic,
      ...(key !== undefined && { key }),
      dueAt,
      attempt,
      deliveryKey,
      at,
      message: fromPayload(payload ?? {}),
    };
    this.entries.push(entry);
    this.latest.set(keyOf(event), entry);
    return entry;
  }
}

function keyOf({ deliveryKey, attempt }: DeliveryEvent): string {
  return `${deliveryKey}:${attempt}`;
}
