import type { Shared } from '../shared.js';

/**
 * Slots are reserved for a busy topic for as long as `claims` claims take, and for at least
 * `minTime` milliseconds. Without a reservation, other topics would fill every slot before its jobs
 * are ready. With a longer one, a single slow request would delay the other topics.
 */
const RESERVATION = { claims: 6, minTime: 250 };

interface SourceRequest {
  topic: string;
  done: Promise<unknown>;
  /** Returns how many slots the source is still expected to fill. */
  slots: () => number;
  /** When the reservation of those slots ends, by `Clock.elapsed`. */
  reservedUntil: number;
}

/**
 * Tracks the topics whose sources have a request under way. Claims leave such a topic out until its
 * request ends.
 */
export class BusyTopics {
  /** How long the latest claim took, in milliseconds. */
  claimTime = 0;
  private readonly pending = new Set<SourceRequest>();

  constructor(private readonly shared: Shared) {}

  get isEmpty(): boolean {
    return this.pending.size === 0;
  }

  topics(): Set<string> {
    return new Set([...this.pending].map(({ topic }) => topic));
  }

  /** Resolves when all the requests that are under way at this moment have ended. */
  ended(): Promise<unknown> {
    return Promise.all([...this.pending].map(({ done }) => done));
  }

  /** `request` must not reject. */
  add(topic: string, request: Promise<unknown>, slots: () => number): void {
    const { background, clock } = this.shared;
    const length = Math.max(RESERVATION.minTime, RESERVATION.claims * this.claimTime);
    const done = request.finally(() => this.pending.delete(entry));
    const entry: SourceRequest = { topic, done, slots, reservedUntil: clock.elapsed() + length };
    this.pending.add(entry);
    background.track(done);
  }

  /** Returns how many slots are reserved, and the milliseconds until the first reservation ends. */
  reservation(elapsed: number): { slots: number; endsIn: number } {
    const reservation = { slots: 0, endsIn: Infinity };
    for (const { slots, reservedUntil } of this.pending) {
      if (reservedUntil <= elapsed) continue;
      reservation.slots += Math.max(0, slots());
      reservation.endsIn = Math.min(reservation.endsIn, Math.ceil(reservedUntil - elapsed));
    }
    return reservation;
  }
}
