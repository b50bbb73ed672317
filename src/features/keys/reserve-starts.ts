import { Reservation, type KeyRates } from './key-rates.js';
import type { TurnPlan } from './plan-turns.js';

/**
 * Reserves the starts of the plans whose keys have a rate, and cuts each plan down to the messages
 * that its reservation allows. It makes no request unless a key has a ledger.
 */
export async function reserveStarts(rates: KeyRates, plans: TurnPlan[], now: number) {
  const withLedgers = plans.filter(({ state }) => state.ledger);
  if (withLedgers.length === 0) return;
  for (const plan of withLedgers) {
    const { turn, messages, state } = plan;
    if (!state.ledger!.rate || messages.length === 0) continue;
    const starts = turn.pipeline.route.batch ? 1 : messages.length;
    plan.reservation = new Reservation(state.ledger!, starts, turn.leaseEnd, turn.token);
  }
  await rates.reserve(
    plans.flatMap(({ reservation }) => reservation ?? []),
    withLedgers.map(({ state }) => state.ledger!),
  );

  for (const plan of plans) {
    const { reservation, messages } = plan;
    if (!reservation || reservation.granted === reservation.wanted) continue;
    const [firstLeft] = messages.splice(reservation.granted);
    plan.next = { at: now, messageDueAt: firstLeft!.dueAt };
    if (reservation.granted === 0) plan.reservation = undefined;
  }
}
