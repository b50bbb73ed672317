import type { Shared } from '../shared.js';

/**
 * Slots are kept for a busy topic for as long as a few claims take, and no less than this. Without
 * that, other topics would take every slot before its jobs are ready. If they were kept for longer,
 * one slow request would hold the other topics up.
 */
const RESERVATION = { claims: 6, least: 250 };

interface Work {
  topic: string;
  done: Promise<unknown>;
  /** How many slots the work is still going to fill. */
  slots: () => number;
  /** By `Clock.elapsed`. */
  reservedUntil: number;
}

/** The topics whose sources have a request under way. Claims leave them out until it ends. */
export class BusyTopics {
  /** How long the latest claim took, in milliseconds. */
  claimTime = 0;
  private readonly works = new Set<Work>();

  constructor(private readonly shared: Shared) {}

  get isEmpty(): boolean {
    return this.works.size === 0;
  }

  topics(): Set<string> {
    return new Set([...this.works].map(({ topic }) => topic));
  }

  /** Resolves when the work that is under way now has ended. */
  ended(): Promise<unknown> {
    return Promise.all([...this.works].map(({ done }) => done));
  }

  /** `request` must not reject. */
  add(topic: string, request: Promise<unknown>, slots: () => number): void {
    const { background, clock } = this.shared;
    const length = Math.max(RESERVATION.least, RESERVATION.claims * this.claimTime);
    const done = request.finally(() => this.works.delete(work));
    const work: Work = { topic, done, slots, reservedUntil: clock.elapsed() + length };
    this.works.add(work);
    background.track(done);
  }

  /** Gives how many slots are reserved, and in how many milliseconds the first reservation ends. */
  reservation(elapsed: number): { slots: number; endsIn: number } {
    const reservation = { slots: 0, endsIn: Infinity };
    for (const { slots, reservedUntil } of this.works) {
      if (reservedUntil <= elapsed) continue;
      reservation.slots += Math.max(0, slots());
      reservation.endsIn = Math.min(reservation.endsIn, Math.ceil(reservedUntil - elapsed));
    }
    return reservation;
  }
}
