import { NEVER } from '../../core/schedule/schedule.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { KeyLedger, Wait } from './key-ledger.js';
import type { KeyState } from './key-state.js';
import type { Reservation } from './key-rates.js';
import { fingerprintOf } from './records.js';

/**
 * A blocked turn wakes by itself, in case the process that freed its key failed to wake it. It
 * sleeps for as long as its key has been blocked so far, but within these bounds.
 */
export const RECHECK = { least: 60_000, most: 3_600_000 };

/** The bounds on the wait in `afterLock`. */
const LOCKED_WAIT = { least: 250, most: 2_000 };

/**
 * Returns when a turn tries again after one of its messages could not be written, probably because
 * a transaction has locked it. The wait is as long as the turn has been blocked so far, within
 * `LOCKED_WAIT`.
 */
export function afterLock({ record }: Delivery, now: number): number {
  const blockedFor = now - (record.firstTriedAt ?? now);
  return now + Math.min(LOCKED_WAIT.most, Math.max(LOCKED_WAIT.least, blockedFor));
}

/** When a turn must read its line again, and what it waits for until then. */
export interface NextRead extends Wait {
  /** The `dueAt` of the first ready message that no turn got, or else of the last one assigned. */
  messageDueAt?: number;
  /**
   * Whether the turn waits for the retry of a message. It is then stored with `attempts: 1`, since
   * backends claim no such record ahead. The retry thus starts only when a slot is free, as a retry
   * with no key does.
   */
  isForRetry?: boolean;
  /** If the turn waits for a batch to fill, how many messages the batch still lacks. */
  missing?: number;
}

/** What a turn knows of its key beyond the handler's options. */
export interface TurnKey extends Partial<Pick<KeyState, 'perKey' | 'ledger'>> {
  reservation?: Reservation;
}

/** A turn that this process holds, with the messages that it has leased under it. */
export class Turn {
  /** The messages that have been emitted or given back, and are not yet released. */
  readonly unreleased = new Set<Delivery>();
  /** When the latest message was emitted, by `Clock.elapsed`. */
  emittedAt: number;

  constructor(
    readonly delivery: Delivery,
    /** The messages that were leased ahead. Each is emitted after the ack of the previous one. */
    readonly following: Delivery[],
    /** When the turn is due again. `undefined` deletes it. */
    private next: number | undefined,
    /** The due time to use if the line must be read again at once. */
    private readonly requeueAt: number,
    /** When the messages were leased, by `Clock.elapsed`. */
    readonly leasedAt: number,
    readonly key: TurnKey = {},
  ) {
    this.emittedAt = leasedAt;
  }

  /**
   * Makes the turn read its line again, at `time` or later, even if it was to be deleted. Called
   * when a message could not be leased, or is still in the line after its delivery.
   */
  readAgain(time = this.requeueAt): void {
    this.next = Math.max(this.next ?? time, time);
  }

  outcomeAt(now: number): Outcome {
    return outcomeOfTurn(this.delivery, { at: this.next }, now, this.key.ledger);
  }
}

/**
 * Returns the outcome that deletes a turn, queues it again, or puts it to sleep.
 *
 * A turn keeps its state in the fields of a message. `firstTriedAt` is the time since which it has
 * been blocked, `remaining` is `NextRead.missing`, and `attempts` is 1 if it waits for a retry.
 * `remaining` is 0 if the turn sleeps only until its key's rate allows a start.
 */
export function outcomeOfTurn(
  turn: Delivery,
  forLine: NextRead,
  now: number,
  ledger?: KeyLedger,
): Outcome {
  const { record, pipeline } = turn;
  const next = ledger?.delay(forLine, now, afterLock(turn, now)) ?? forLine;
  if (next.at === undefined) return { kind: 'set', progress: null };
  const { notBefore = 0 } = next;
  const sleeps = Math.max(next.at, notBefore) > now;
  const blockedSince = sleeps ? (record.firstTriedAt ?? now) : null;
  const recheck = Math.min(RECHECK.most, Math.max(RECHECK.least, now - (blockedSince ?? now)));
  const visibleAt = Math.min(NEVER - 1, Math.max(notBefore, Math.min(next.at, now + recheck)));
  const waitsOnlyForRate = next.isOutOfStarts && visibleAt === notBefore;
  const progress = {
    // A sleeping turn needs no `dueAt`, so the field records the options under which it sleeps.
    dueAt: sleeps ? fingerprintOf(pipeline.route) : visibleAt,
    visibleAt,
    attempts: next.isForRetry ? 1 : 0,
    firstTriedAt: waitsOnlyForRate ? null : blockedSince,
    remaining: next.missing ?? (waitsOnlyForRate ? 0 : null),
    lastError: null,
  };
  return { kind: 'set', progress };
}
