// How `perKey.rate` is kept, across processes and through crashes.
//
// A key with a rate has a ledger, in a cell of its own (key-ledger.ts). The holder of a turn reads
// it together with the key's pause.
//
// 1. Before the holder leases any message, it reserves their starts in the ledger. So a message
//    that waits for the rate is not leased, and uses no attempt.
// 2. Each start spends one of the reservation, and a job with none is given back.
// 3. When the reservation is used up or the turn is finished, a second write replaces it with the
//    times of the starts that were made. If the process crashes first, the reservation expires
//    with the turn's lease, and all its starts count as made then.
// 4. The turn sleeps until the rate allows the next start, so a key that waits costs no request.
//
// The ledgers of all the keys of a claim are written in one request.
import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../../core/clock.js';
import { groupBy } from '../../core/group.js';
import type { Rate } from '../../core/limits.js';
import { show } from '../../core/message/show.js';
import { unique } from '../../core/unique.js';
import type { TopicControls } from '../../engine/source.js';
import type { Requests } from '../../requests/requests.js';
import type { Swap } from '../../storage/extension.js';
import { type Ledger, type Starts, usageOf, withStarts } from '../limits/ledger.js';
import type { KeyLedger } from './key-ledger.js';

/** After losing the compare-and-set this many times in a row, a write gives up. */
const MAX_TRIES = 4;
/** How soon a report that could not be written is tried again. */
const REPORT_AGAIN_AFTER = 500;
/**
 * The starts that a crashed process had reserved count as used. To limit that loss, a turn reserves
 * at most `share` of the rate's `max`, or the starts that the rate allows in `time` ms if those are
 * more.
 */
const MOST_STARTS = { share: 0.1, time: 5_000 };

/** The starts that one turn may make. */
export class Reservation {
  /** It begins with the token of its turn, by which `reclaim` finds it. */
  readonly id: string;
  /** How many starts the ledger has granted. */
  granted = 0;
  readonly made: Starts[] = [];
  /** The write that reports `made`. No start may follow once it has begun. */
  reporting?: Promise<void>;
  isReported = false;

  constructor(
    readonly ledger: KeyLedger,
    readonly wanted: number,
    /** When the reservation expires. */
    readonly until: number,
    token: string,
  ) {
    this.id = token + unique();
  }

  mayStart(clock: Clock): boolean {
    return !this.reporting && this.made.length < this.granted && clock.latest() < this.until;
  }
}

/** Returns the new contents of a ledger, or `undefined` to leave it as it is. */
type Change = (ledger: Ledger, now: number) => Ledger | undefined;

/** Writes the ledgers of the keys of one topic. */
export class KeyRates {
  /**
   * The reservations that the next call of `reportAll` will write, and the promise of that call.
   */
  private queued?: { reservations: Reservation[]; written: Promise<void> };
  /** The end of the chain of `reportAll` calls, which run one at a time. */
  private latestReport: Promise<void> = Promise.resolve();

  constructor(
    private readonly requests: Requests,
    private readonly topic: TopicControls,
  ) {}

  /**
   * Sets `granted` on each reservation, as far as the rates allow. The same write deletes those of
   * the `idle` ledgers that have expired.
   */
  async reserve(reservations: Reservation[], idle: KeyLedger[]): Promise<void> {
    const changes = new Map<KeyLedger, Change>(idle.map((each) => [each, deleteIfExpired]));
    for (const [ledger, ofKey] of groupBy(reservations, (each) => each.ledger)) {
      changes.set(ledger, (stored) => grant(stored, ofKey));
    }
    let unwritten = new Set(changes.keys());
    try {
      unwritten = await this.write(changes);
    } finally {
      // A write that seems to have failed may have been applied, so it is taken back by a report.
      const doubtful = reservations.filter(({ ledger }) => unwritten.has(ledger));
      for (const reservation of doubtful) reservation.granted = 0;
      this.reportLater(doubtful);
    }
  }

  /** Counts a start, which `mayStart` has allowed. */
  started(reservation: Reservation): void {
    const { clock } = this.requests;
    const start = { at: clock.latest(), count: 1 };
    reservation.made.push(start);
    const isLast = reservation.made.length === reservation.granted;
    // On a busy machine the handler may be called well after this moment, though still in this turn
    // of the event loop. So the time is read again in the next turn.
    const afterCall = setImmediate().then(() => {
      start.at = clock.latest();
      if (isLast) void this.report(reservation);
    });
    this.topic.track(afterCall);
  }

  /**
   * Replaces a reservation with the starts that were made. It resolves after the first try, and
   * never rejects. Further tries follow in the background.
   */
  report(reservation: Reservation): Promise<void> {
    reservation.reporting ??= this.enqueue(reservation);
    return reservation.reporting;
  }

  private enqueue(reservation: Reservation): Promise<void> {
    if (!this.queued) {
      const reservations: Reservation[] = [];
      this.latestReport = this.latestReport.then(() => {
        this.queued = undefined;
        return this.reportAll(reservations);
      });
      this.queued = { reservations, written: this.latestReport };
      this.topic.track(this.latestReport);
    }
    this.queued.reservations.push(reservation);
    return this.queued.written;
  }

  private async reportAll(reservations: Reservation[]): Promise<void> {
    const { requests } = this;
    const { storageHealth, clock } = requests;
    const action = `keep the rates of the keys of topic ${show(this.topic.name)}`;
    // Turns of one key that different claims have leased each have their own copy of the ledger.
    const groups = [...groupBy(reservations, ({ ledger }) => ledger.id).values()];
    const changes = new Map<KeyLedger, Change>(
      groups.map((group) => [group.at(-1)!.ledger, (stored, now) => settle(stored, group, now)]),
    );
    let unwritten = new Set(changes.keys());
    try {
      unwritten = await this.write(changes);
    } catch (error) {
      if (!requests.closed) storageHealth.emitError(action, error);
    }

    const failed: Reservation[] = [];
    for (const group of groups) {
      const { ledger: latest } = group.at(-1)!;
      for (const reservation of group) {
        reservation.ledger.record = latest.record;
        reservation.isReported = true;
        if (unwritten.has(latest) && reservation.until > clock.now()) failed.push(reservation);
      }
    }
    this.reportLater(failed);
  }

  private reportLater(reservations: Reservation[]): void {
    const { requests } = this;
    if (reservations.length === 0 || requests.closed) return;
    requests.clock.after(REPORT_AGAIN_AFTER, () =>
      this.topic.track(this.reportAgain(reservations)),
    );
  }

  private async reportAgain(reservations: Reservation[]): Promise<void> {
    try {
      // The copies of the ledgers may lack a reservation that is stored after all.
      await this.readAgain(reservations.map(({ ledger }) => ledger));
    } catch {
      const now = this.requests.clock.now();
      return this.reportLater(reservations.filter(({ until }) => until > now));
    }
    for (const reservation of reservations) void this.enqueue(reservation);
  }

  /**
   * Applies each change to its ledger by compare-and-set, and returns the ledgers that kept
   * changing. A change may be applied to its own result, because `swapMany` cannot always tell a
   * success.
   */
  private async write(changes: Map<KeyLedger, Change>): Promise<Set<KeyLedger>> {
    const { requests } = this;
    let pending = [...changes.keys()];
    for (let tries = 0; tries < MAX_TRIES && pending.length > 0; tries++) {
      const now = requests.clock.now();
      const writes = pending.flatMap((ledger) => {
        const next = changes.get(ledger)!(ledger.read(now), now);
        const swap = next && toSwap(ledger, next);
        return swap ? { ledger, swap } : [];
      });
      if (writes.length === 0) return new Set();
      const swaps = writes.map(({ swap }) => swap);
      const applied = await requests.send((storage, deadline) => storage.swapMany(swaps, deadline));
      pending = [];
      writes.forEach(({ ledger, swap }, index) => {
        if (applied[index]) ledger.record = swap.cell;
        else pending.push(ledger);
      });
      await this.readAgain(pending);
    }
    return new Set(pending);
  }

  private async readAgain(ledgers: KeyLedger[]): Promise<void> {
    if (ledgers.length === 0) return;
    const ids = [...new Set(ledgers.map(({ id }) => id))];
    const records = await this.requests.send((storage, deadline) => storage.getMany(ids, deadline));
    const byId = new Map(records.map((record) => [record.id, record]));
    for (const ledger of ledgers) ledger.record = byId.get(ledger.id) ?? null;
  }
}

function toSwap(ledger: KeyLedger, next: Ledger): Swap | undefined {
  const { id, record } = ledger;
  const cell = ledger.toCell(next);
  if (record) return { id, seen: record.version, cell };
  return cell ? { id, seen: null, cell } : undefined;
}

function deleteIfExpired(ledger: Ledger): Ledger | undefined {
  return ledger.holders.length + ledger.starts.length === 0 ? ledger : undefined;
}

function withoutGrantsOf(ledger: Ledger, reservations: Reservation[]): Ledger {
  const ids = new Set(reservations.map(({ id }) => id));
  return { ...ledger, holders: ledger.holders.filter(({ id }) => !ids.has(id)) };
}

/** Divides the free starts of a key among its reservations, in order. */
function grant(stored: Ledger, reservations: Reservation[]): Ledger | undefined {
  const rate = stored.limits.rate!;
  const ledger = withoutGrantsOf(stored, reservations);
  const hadGrants = ledger.holders.length < stored.holders.length;
  let free = Math.max(0, rate.max - usageOf(ledger).starts);
  const hasFreeStarts = free > 0;
  for (const reservation of reservations) {
    const { id, wanted, until } = reservation;
    const starts = Math.min(wanted, free, mostStarts(rate));
    reservation.granted = starts;
    free -= starts;
    if (starts > 0) ledger.holders.push({ id, slots: 0, starts, until });
  }
  return hasFreeStarts || hadGrants ? ledger : undefined;
}

/** A reservation that is no longer listed has been reported, has expired, or was purged. */
function settle(stored: Ledger, reservations: Reservation[], now: number): Ledger | undefined {
  const listed = reservations.filter(({ id }) => stored.holders.some((each) => each.id === id));
  if (listed.length === 0) return undefined;
  const made = listed.flatMap((reservation) => reservation.made);
  return withStarts(withoutGrantsOf(stored, listed), made, now);
}

function mostStarts({ max, per }: Rate): number {
  return Math.max(1, Math.floor(max * Math.max(MOST_STARTS.share, MOST_STARTS.time / per)));
}
