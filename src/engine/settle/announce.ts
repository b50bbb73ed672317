import type { PitstopEvents } from '../../core/events.js';
import type { Ending } from '../pipeline.js';

/** Emits the events of an outcome. `held` is whether the storage found the lease still held. */
export function announce(
  events: PitstopEvents,
  { delivery, outcome }: Ending,
  held: boolean,
): void {
  const { duration } = delivery;
  if (!held) {
    if (delivery.startedAt === undefined) return;
    return events.emit('leaseLost', () => delivery.event({ reason: 'lost' as const }));
  }

  if (outcome.kind === 'ack') return events.emit('acked', () => delivery.event({ duration }));
  if (outcome.kind === 'cancelled') return events.emit('cancelled', () => delivery.event({}));
  if (outcome.kind === 'snooze') {
    const until = new Date(outcome.at);
    return events.emit('snoozed', () => delivery.event({ duration, until }));
  }
  if (outcome.kind === 'expired') {
    const { failed } = outcome;
    if (failed) events.emit('nacked', () => delivery.event({ duration, ...failed, retryAt: null }));
    return events.emit('expired', () => delivery.event({}));
  }
  if (!('error' in outcome)) return;

  const { kind, error } = outcome;
  if (kind === 'retry' || kind === 'dead') {
    const retryAt = kind === 'retry' ? new Date(outcome.at) : null;
    events.emit('nacked', () => delivery.event({ duration, error, retryAt }));
  }
  if (kind !== 'retry') events.emit('dead', () => delivery.event({ error }));
}
