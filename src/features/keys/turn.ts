import type { Delivery } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import { fingerprintOf } from './records.js';

/** A key that stays blocked is looked at again this often, in case what freed it could not tell. */
export const RECHECK = { least: 60_000, most: 3_600_000 };

const LOCKED_WAIT = { least: 250, most: 2_000 };

/**
 * A message that could not be written is likely to be locked. Gives when its turn tries again, which
 * is later the longer the turn has been blocked.
 */
export function afterLock({ record }: Delivery, now: number): number {
  const blockedFor = now - (record.firstTriedAt ?? now);
  return now + Math.min(LOCKED_WAIT.most, Math.max(LOCKED_WAIT.least, blockedFor));
}

/** When a turn is to read its line again. */
export interface NextLook {
  /** With no time, the line needs no more looks, and the turn is deleted. */
  at: number | undefined;
  /** When the next message of the line fell due, if one is ready. */
  messageDueAt?: number;
  /** Whether it waits for a retry. Such a turn is not claimed ahead, since a retry never is. */
  isForRetry?: boolean;
  /** If it waits for a batch to fill: how many more messages that takes. */
  missing?: number;
}

/** A turn that this process holds, with the messages that it has leased under it. */
export class Turn {
  /** The messages that have been emitted, and are not yet released. */
  readonly open = new Set<Delivery>();
  /** When the latest message was emitted, by `Clock.elapsed`. */
  emittedAt: number;

  constructor(
    readonly delivery: Delivery,
    /** The messages that each wait for the ack of the one before. */
    readonly following: Delivery[],
    private next: number | undefined,
    /** The time that puts the turn back in the queue, if its line is to be read again at once. */
    private readonly requeueAt: number,
    readonly takenAt: number,
  ) {
    this.emittedAt = takenAt;
  }

  /** Something did not go as planned, so the line must be read again, at `time` or later. */
  lookAgain(time = this.requeueAt): void {
    this.next = Math.max(this.next ?? time, time);
  }

  outcomeAt(now: number): Outcome {
    return outcomeOfTurn(this.delivery, { at: this.next }, now);
  }
}

/** Gives the outcome that deletes a turn, queues it again, or puts it to sleep. */
export function outcomeOfTurn(
  { record, pipeline }: Delivery,
  next: NextLook,
  now: number,
): Outcome {
  if (next.at === undefined) return { kind: 'set', progress: null };
  const sleeps = next.at > now;
  const blockedSince = sleeps ? (record.firstTriedAt ?? now) : null;
  const recheck = Math.min(RECHECK.most, Math.max(RECHECK.least, now - (blockedSince ?? now)));
  const visibleAt = Math.min(next.at, now + recheck);
  const progress = {
    // A sleeping turn has no use for a due time, so that field says which options it sleeps under.
    dueAt: sleeps ? fingerprintOf(pipeline.route) : visibleAt,
    visibleAt,
    attempts: next.isForRetry ? 1 : 0,
    firstTriedAt: blockedSince,
    remaining: next.missing ?? null,
    lastError: null,
  };
  return { kind: 'set', progress };
}
