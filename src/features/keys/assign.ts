import { NEVER } from '../../core/schedule/schedule.js';
import type { Route } from '../../engine/route.js';
import type { Outline } from '../../storage/extension.js';
import { isArrival } from '../../storage/formats.js';
import { isForcedByRunNow } from '../batches/readiness.js';
import type { LineHead } from './line-head.js';
import { hasStarted } from './standing.js';

/** How soon a turn reads its line again when its key already has `perKey.concurrency` runs. */
const SHORT_WAIT = 1_000;

/** The work of one turn: the messages that it runs, and when it is due again. */
export interface Assignment {
  /** The messages to run in order: one after another, or as one batch. */
  messages: Outline[];
  /** When the turn is due again, if all its messages are acked. `undefined` deletes the turn. */
  next: number | undefined;
  /** Whether the turn waits only for its batch to fill. */
  waitsForBatch?: boolean;
}

/** The limits on what the turns of one claim may lease. */
export interface Allowance {
  route: Pick<Route, 'perKey' | 'batch'>;
  now: number;
  /** How many messages one turn may lease. For a batch handler, this is the size of a batch. */
  length: number;
  /** The bytes of payloads that the claim may still lease. `assignToTurns` subtracts from it. */
  budget: { bytes: number };
}

/**
 * Divides the ready messages of a line among the `turnCount` turns of its key that one claim has
 * leased. Returns an assignment for each turn, whether additional turns could start a message now,
 * and the first ready message that no turn got.
 */
export function assignToTurns(head: LineHead, turnCount: number, allowance: Allowance) {
  const { route, now, length } = allowance;
  const { batch, perKey } = route;
  const ready = [...head.ready];
  const runningJobs = Math.ceil(head.running / (batch?.size ?? 1));
  const freeRuns = Math.max(0, perKey.concurrency - runningJobs);
  // Returns until when the unassigned messages must wait for a fuller batch, or 0 if they need not.
  const fillingUntil = () => {
    const isPartial = batch !== undefined && ready.length > 0 && ready.length < length;
    return isPartial ? partialBatchReadyAt(ready, head, batch.wait) : 0;
  };
  const messagesByTurn = Array.from({ length: turnCount }, (_, index) =>
    index < freeRuns && fillingUntil() <= now ? dequeueForTurn(ready, allowance) : [],
  );

  const hasNothingElse = ready.length === 0 && !head.mayHaveMore;
  const assignments = messagesByTurn.map((messages, index): Assignment => {
    if (messages.length > 0) {
      // A message that seems to be running may belong to a process that has crashed, and this may
      // be the key's only turn. So the turn must stay until no message of the line is leased.
      const isLastRun = hasNothingElse && !head.blocker && head.running === 0;
      return { messages, next: isLastRun ? undefined : now };
    }
    if (hasNothingElse) return { messages, next: head.until };
    if (index >= freeRuns) return { messages, next: now + SHORT_WAIT };
    if (fillingUntil() <= now) return { messages, next: now };
    const next = Math.min(fillingUntil(), nextReadAt(head));
    return { messages, next, waitsForBatch: !hasStarted(ready[0]!) };
  });
  const needsMoreTurns = freeRuns > turnCount && ready.length > 0 && fillingUntil() <= now;
  return { assignments, needsMoreTurns, nextReady: ready[0] };
}

/** Removes the messages for one turn from the start of `ready`, and returns them. */
function dequeueForTurn(ready: Outline[], { route, length, budget }: Allowance): Outline[] {
  const messages: Outline[] = [];
  while (ready[0] && messages.length < length && budget.bytes > 0) {
    // A lease counts an attempt, so a crash costs a message an attempt even if it was only waiting
    // behind another. Only a message that has used no attempt yet can afford that.
    if (messages.length > 0 && !route.batch && ready[0].attempts > 0) break;
    budget.bytes -= ready[0].size;
    messages.push(ready.shift()!);
  }
  return messages;
}

/**
 * Returns when a batch that is not full may start. A new batch waits for `wait`, counted from its
 * first message. A batch that has failed waits only until all its messages are due again.
 */
function partialBatchReadyAt(ready: Outline[], { blocker, until }: LineHead, wait: number): number {
  const first = ready[0]!;
  if (ready.some(isForcedByRunNow)) return 0;
  if (!hasStarted(first)) return first.dueAt + wait;
  const isRestOfBatchPending = blocker && hasStarted(blocker) && blocker.visibleAt < NEVER;
  return isRestOfBatchPending ? until! : 0;
}

/**
 * Returns when the turn of a filling batch must read its line again, to see a change in the blocker
 * or in a running message. It need not wake for a blocker that is still an arrival, because lining
 * that up wakes the turn.
 */
function nextReadAt({ blocker, until = Infinity, running }: LineHead): number {
  const wakesTurnItself = blocker && isArrival(blocker) && !hasStarted(blocker) && running === 0;
  return wakesTurnItself ? Infinity : until;
}
