import { NEVER } from '../../core/schedule/schedule.js';
import type { Route } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import type { Front } from './front.js';
import { hasStarted } from './standing.js';

const SHORT_WAIT = 1_000;

/** What one turn is to do. */
export interface Share {
  /** To run in order: one after another, or as one batch. */
  messages: Outline[];
  /** When the turn is next due, once they are all acked. With none, it is deleted. */
  next: number | undefined;
}

export interface Dealing {
  route: Pick<Route, 'perKey' | 'batch'>;
  now: number;
  /** How many messages a turn may take. */
  length: number;
  /** Whether the line may go on beyond what was read. */
  cut: boolean;
  /** What is left for this round, which `deal` spends. */
  budget: { bytes: number };
}

/** Deals what is ready at the front of a line out to so many of its turns. */
export function deal(
  front: Front,
  turns: number,
  { route, now, length, cut, budget }: Dealing,
): Share[] {
  const { batch, perKey } = route;
  const ready = [...front.ready];
  const room = Math.max(0, perKey.concurrency - Math.ceil(front.running / (batch?.size ?? 1)));
  const hands = Array.from({ length: turns }, (_, index) => {
    if (index >= room || (batch && ready.length < length && ripeAt(ready, front, batch.wait) > now))
      return [];
    const hand: Outline[] = [];
    // What is leased behind another loses an attempt in a crash, so it must not have used one.
    const mayFollow = (message: Outline) => hand.length === 0 || batch || message.attempts === 0;
    while (ready[0] && hand.length < length && budget.bytes > 0 && mayFollow(ready[0])) {
      budget.bytes -= ready[0].size;
      hand.push(ready.shift()!);
    }
    return hand;
  });

  const isSettled = ready.length === 0 && front.aside.length === 0 && (!cut || front.blocker);
  return hands.map((messages, index) => {
    if (messages.length > 0) {
      return { messages, next: isSettled && !front.blocker ? undefined : now };
    }
    if (isSettled) return { messages, next: front.until };
    if (index >= room) return { messages, next: now + SHORT_WAIT };
    const unripe = batch && ready.length > 0 && ready.length < length && front.aside.length === 0;
    const ripe = unripe ? Math.min(ripeAt(ready, front, batch.wait), front.until ?? Infinity) : now;
    return { messages, next: Math.max(now, ripe) };
  });
}

/** When a batch that is not full may go. One that failed waits until all of it is back. */
function ripeAt([first]: Outline[], { blocker, until }: Front, wait: number): number {
  if (!first) return Infinity;
  if (!hasStarted(first)) return first.dueAt + wait;
  return blocker && hasStarted(blocker) && blocker.visibleAt < NEVER ? until! : 0;
}
