import type { Rate } from '../../core/limits.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { cell } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';
import { endOf, type Ledger, nextStartAt, readLedger } from '../limits/ledger.js';

/**
 * Turns that wait for their rates wake at multiples of this many milliseconds. Those of one claim
 * then mostly have the same settlement, which MongoDB writes with one statement.
 */
const WAKE_STEP = 10;

/** When a turn is to read its line again. `NextRead` extends this. */
export interface Wait {
  /** `undefined` means that the line need not be read again, and deletes the turn. */
  at: number | undefined;
  /** The turn does not wake by itself before this time, because of its key's ledger. */
  notBefore?: number;
  /** Whether the key's rate allows no start before `notBefore`. */
  isOutOfStarts?: boolean;
}

/**
 * The ledger of one key, as this process last read or wrote it. It has the form of a topic's
 * ledger, and its grants are the reservations of the key's turns.
 */
export class KeyLedger {
  constructor(
    readonly id: string,
    public record: MessageRecord | null,
    /** The rate in force. Without one, the cell is only left over, and waits to be deleted. */
    readonly rate: Rate | undefined,
    /** The rate of the handler, which `get` needs in a process that does not know it. */
    private readonly declared: Rate | undefined,
  ) {}

  read(now: number): Ledger {
    return readLedger(this.record, now, this.rate && { rate: this.rate });
  }

  /** Builds the cell that stores `ledger`, or returns `null` if there is nothing to store. */
  toCell(ledger: Ledger): MessageRecord | null {
    const times = [
      ...ledger.starts.map(({ at }) => at),
      ...ledger.holders.map(({ until }) => until),
    ];
    if (times.length === 0) return null;
    const until = Math.min(NEVER, endOf(Math.max(...times), ledger.limits.rate!.per));
    const declared = this.declared ? { rate: this.declared } : {};
    // With this `visibleAt`, `SweepCells` does not read the cell before it has expired.
    return { ...cell(this.id, { ...ledger, declared }, until), visibleAt: until };
  }

  /**
   * Returns when a turn must really read its line again, if the line alone would have it do so at
   * `next`. It waits until the rate allows a start. If the line is empty, it stays until the ledger
   * has expired, and then deletes that. While other turns have reservations, which they may not
   * use, it looks again at `pollAt`.
   */
  delay<Next extends Wait>(next: Next, now: number, pollAt: number): Next {
    const ledger = this.read(now);
    const per = ledger.limits.rate?.per;
    if (per === undefined) return next;
    if (next.at === undefined) {
      const latest = ledger.holders.length > 0 ? now : ledger.starts.at(-1)?.at;
      return latest === undefined ? next : { ...next, at: now, notBefore: endOf(latest, per) };
    }
    if (!this.rate) return next;
    const ifAllAreUsed = nextStartAt(ledger, now);
    const ifNoneIsUsed = nextStartAt({ ...ledger, holders: [] }, now);
    if (ifNoneIsUsed > now) {
      const notBefore = Math.ceil(ifNoneIsUsed / WAKE_STEP) * WAKE_STEP;
      return { ...next, notBefore, isOutOfStarts: true };
    }
    return ifAllAreUsed > now ? { ...next, notBefore: Math.min(ifAllAreUsed, pollAt) } : next;
  }
}
