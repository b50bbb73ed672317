import type { Delivery } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';

/** A key that stays blocked is looked at again this often, in case what freed it could not tell. */
const RECHECK = { least: 60_000, most: 3_600_000 };

/** A turn that this process holds, with the messages that it has leased under it. */
export class Turn {
  /** Those that have been handed on, and are not yet released. */
  readonly open = new Set<Delivery>();
  /** When the latest was handed on, by `Clock.elapsed`. */
  handedAt: number;
  private wait = 0;

  constructor(
    readonly delivery: Delivery,
    /** Those that wait for the ack of the one before. */
    readonly following: Delivery[],
    /** As in `Share`. */
    private next: number | undefined,
    private readonly now: number,
    readonly takenAt: number,
  ) {
    this.handedAt = takenAt;
  }

  /** Something did not go as planned, so the line must be read again. */
  upset(wait = 0): void {
    this.wait = Math.max(this.wait, wait);
    this.next = this.now + this.wait;
  }

  /** Back of the queue, which is how keys take turns. */
  get outcome(): Outcome {
    return dueAgain(this.delivery, this.next, this.now);
  }
}

/** `forRetry` keeps the turn from being claimed ahead, as its message would be leased with it. */
export function dueAgain(
  { record }: Delivery,
  next: number | undefined,
  now: number,
  forRetry = false,
): Outcome {
  if (next === undefined) return { kind: 'set', progress: null };
  const blockedSince = next > now ? (record.firstTriedAt ?? now) : null;
  const recheck = Math.min(RECHECK.most, Math.max(RECHECK.least, now - (blockedSince ?? now)));
  const at = Math.min(next, now + recheck);
  const progress = {
    dueAt: at,
    visibleAt: at,
    attempts: Number(forRetry),
    firstTriedAt: blockedSince,
  };
  return { kind: 'set', progress: { ...progress, remaining: null, lastError: null } };
}
