import { NEVER } from '../../core/schedule/schedule.js';
import type { Route } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import { isArrival } from '../../storage/formats.js';
import { isForcedByRunNow } from '../batches/readiness.js';
import type { LineHead } from './line-head.js';
import { hasStarted } from './standing.js';

/** How soon a turn looks again when its key has no room for another run. */
const SHORT_WAIT = 1_000;

/** What one turn is to do. */
export interface Assignment {
  /** The messages to run in order: one after another, or as one batch. */
  messages: Outline[];
  /** When the turn is next due, once they are all acked. With no time, the turn is deleted. */
  next: number | undefined;
  /** Whether the turn waits only for its batch to fill. */
  waitsForBatch?: boolean;
}

export interface Allowance {
  route: Pick<Route, 'perKey' | 'batch'>;
  now: number;
  /** How many messages a turn may take. */
  length: number;
  /** The bytes that this claim may still lease. `assignToTurns` lowers them. */
  budget: { bytes: number };
}

/** Divides the ready messages at the front of a line among so many of its turns. */
export function assignToTurns(front: LineHead, turns: number, allowance: Allowance) {
  const { route, now, length } = allowance;
  const { batch, perKey } = route;
  const ready = [...front.ready];
  const room = Math.max(0, perKey.concurrency - Math.ceil(front.running / (batch?.size ?? 1)));
  const unripeUntil = () => {
    const isShort = batch !== undefined && ready.length > 0 && ready.length < length;
    return isShort ? readyAt(ready, front, batch.wait) : 0;
  };
  const taken = Array.from({ length: turns }, (_, index) =>
    index < room && unripeUntil() <= now ? takeForTurn(ready, allowance) : [],
  );

  const hasNothingElse = ready.length === 0 && !front.mayHaveMore;
  const assignments = taken.map((messages, index): Assignment => {
    if (messages.length > 0) {
      return { messages, next: hasNothingElse && !front.blocker ? undefined : now };
    }
    if (hasNothingElse) return { messages, next: front.until };
    if (index >= room) return { messages, next: now + SHORT_WAIT };
    if (unripeUntil() <= now) return { messages, next: now };
    const next = Math.min(unripeUntil(), mustLookAt(front));
    return { messages, next, waitsForBatch: !hasStarted(ready[0]!) };
  });
  /** Whether more turns than these could start a message now. */
  const needsMoreTurns = room > turns && ready.length > 0 && unripeUntil() <= now;
  return { assignments, needsMoreTurns, nextReady: ready[0] };
}

/** Takes the messages for one turn off the front of `ready`. */
function takeForTurn(ready: Outline[], { route, length, budget }: Allowance): Outline[] {
  const messages: Outline[] = [];
  while (ready[0] && messages.length < length && budget.bytes > 0) {
    // A message that is leased behind another loses an attempt in a crash, so it must have used none.
    if (messages.length > 0 && !route.batch && ready[0].attempts > 0) break;
    budget.bytes -= ready[0].size;
    messages.push(ready.shift()!);
  }
  return messages;
}

/** Gives when a batch that is not full may go. One that has failed waits until all of it is due again. */
function readyAt(ready: Outline[], { blocker, until }: LineHead, wait: number): number {
  const first = ready[0]!;
  if (ready.some(isForcedByRunNow)) return 0;
  if (!hasStarted(first)) return first.dueAt + wait;
  return blocker && hasStarted(blocker) && blocker.visibleAt < NEVER ? until! : 0;
}

/** A blocker that is still an arrival calls the turn by itself when it falls due. */
function mustLookAt({ blocker, until = Infinity, running }: LineHead): number {
  const callsTurn = blocker && isArrival(blocker) && !hasStarted(blocker) && running === 0;
  return callsTurn ? Infinity : until;
}
