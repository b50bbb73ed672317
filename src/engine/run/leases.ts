import type { Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { type LaneHandler, type LaneItem, NO_LEASE } from '../../requests/lane-handler.js';
import { Lane } from '../../requests/lane.js';
import type { Delivery } from '../delivery.js';
import type { Shared } from '../shared.js';

const MAX_TICK = 250;
/** How often a running handler's lease is checked, and so how soon it hears of a remove. */
const CHECK_EVERY = 1_000;
/** A lease lasts at least this many writes: the claim's own, and time to spare for a renewal. */
const WRITES_PER_LEASE = 4;
/** One quick write does not show that the database has recovered. */
const LAG_KEPT = 0.8;
const RENEW = 'renew a lease';

interface Renewal extends LaneItem {
  delivery: Delivery;
  leaseEnd: number;
}

/** Renews the leases that this process holds, and tells a handler when its own is gone. */
export class Leases {
  private readonly held = new Set<Delivery>();
  private readonly latest = new Map<string, Delivery>();
  /** Those that need a renewal, and whether one is on its way. */
  private readonly renewing = new Map<Delivery, boolean>();
  private readonly lanes = new Map<string, Lane<Renewal, boolean>>();
  private tick = MAX_TICK;
  /** How long claims and renewals have lately taken. */
  private lag = 0;
  private timer?: Timer;
  private checking = false;
  private checkedAt = -Infinity;

  constructor(private readonly shared: Shared) {}

  get busy(): boolean {
    return this.checking || [...this.lanes.values()].some(({ busy }) => busy);
  }

  all(): Delivery[] {
    return [...this.held];
  }

  holds(delivery: Delivery): boolean {
    return this.held.has(delivery);
  }

  leaseEnd(now: number, lockTime: number): number {
    return Math.min(NEVER - 1, now + this.lengthOf(lockTime));
  }

  noteLag(took: number): void {
    this.lag = Math.max(took, this.lag * LAG_KEPT);
  }

  /** Whether a new lease has time left for a renewal. One from a slow claim may not. */
  isSound({ leaseEnd, claimedAt, lockTime }: Delivery): boolean {
    return leaseEnd - claimedAt > this.lengthOf(lockTime) / 3 || leaseEnd === NEVER - 1;
  }

  find(id: string): Delivery | undefined {
    return this.latest.get(id);
  }

  hold(delivery: Delivery): void {
    this.held.add(delivery);
    this.latest.set(delivery.id, delivery);
    if (delivery.lockTime / 6 < this.tick) {
      this.tick = delivery.lockTime / 6;
      this.disarm();
    }
    this.arm();
  }

  release(delivery: Delivery): void {
    if (!this.held.delete(delivery)) return;
    this.renewing.delete(delivery);
    if (this.latest.get(delivery.id) === delivery) this.latest.delete(delivery.id);
    if (this.held.size === 0) this.disarm();
  }

  /** Once its handler has ended, only the settlement can say whether a lease was still held. */
  lose(delivery: Delivery, reason: 'removed' | 'lost'): void {
    if (!this.held.has(delivery) || delivery.hasEnded) return;
    delivery.lose();
    this.release(delivery);
    if (delivery.startedAt === undefined) return;
    const message =
      reason === 'removed'
        ? 'The message was removed.'
        : 'The message was removed, or its lease ran out.';
    delivery.abort(new PitstopError('PITSTOP_LEASE_LOST', message));
    this.shared.events.emit('leaseLost', () => delivery.event({ reason }));
  }

  /** Asks the storage about these leases, and loses those that are gone. It never rejects. */
  async verify(deliveries: readonly Delivery[], reason: 'removed' | 'lost'): Promise<void> {
    const { requests } = this.shared;
    try {
      const held = await requests.send((storage, deadline) => storage.held(deliveries, deadline));
      deliveries.forEach((delivery, index) => {
        if (!held[index]) this.lose(delivery, reason);
      });
    } catch (error) {
      requests.storageHealth.report('check a lease', error);
    }
  }

  /** `lockTime`, unless the database is so slow that such a lease would end before it is used. */
  private lengthOf(lockTime: number): number {
    return Math.max(lockTime, Math.ceil(WRITES_PER_LEASE * this.lag));
  }

  private disarm(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }

  private arm(): void {
    const { clock } = this.shared;
    this.timer ??= clock.after(this.tick, () => {
      this.timer = undefined;
      this.renew(clock.now());
      void this.check(clock.elapsed());
      if (this.held.size > 0) this.arm();
    });
  }

  private renew(now: number): void {
    for (const delivery of this.held) {
      const renewAt = now + (this.lengthOf(delivery.lockTime) * 2) / 3;
      if (!delivery.canRenew || delivery.leaseEnd > renewAt) continue;
      const onItsWay = this.renewing.get(delivery);
      // Never before one try: a lease that ran out while the process slept may still be its own.
      if (onItsWay !== undefined && delivery.leaseEnd <= now) this.lose(delivery, 'lost');
      else if (!onItsWay) {
        this.renewing.set(delivery, true);
        this.laneFor(delivery).add({ delivery, leaseEnd: 0, weight: 1, tries: 0 });
      }
    }
  }

  /**
   * A renewal gives all its leases the same end, so each `lockTime` has its lanes. Running handlers
   * have their own: the other leases come by the hundred, and race with the writes of their outcomes.
   */
  private laneFor({ lockTime, state }: Delivery): Lane<Renewal, boolean> {
    const name = `${lockTime} ${state === 'running'}`;
    const lane = this.lanes.get(name) ?? new Lane(this.shared.requests, this.laneHandler(lockTime));
    this.lanes.set(name, lane);
    return lane;
  }

  private laneHandler(lockTime: number): LaneHandler<Renewal, boolean> {
    const { clock, requests } = this.shared;
    const later = (delivery: Delivery) => {
      if (this.renewing.has(delivery)) this.renewing.set(delivery, false);
      return false;
    };
    return {
      action: RENEW,
      probe: (storage, deadline) => storage.renew([NO_LEASE], clock.now(), deadline),
      keeps: ({ delivery }) => (this.held.has(delivery) && delivery.canRenew) || later(delivery),
      send: async (storage, batch, deadline) => {
        const [began, leaseEnd] = [clock.elapsed(), this.leaseEnd(clock.now(), lockTime)];
        for (const renewal of batch) renewal.leaseEnd = leaseEnd;
        const leases = batch.map(({ delivery }) => delivery);
        const held = await storage.renew(leases, leaseEnd, deadline);
        this.noteLag(clock.elapsed() - began);
        return held;
      },
      done: ({ delivery, leaseEnd }, held) => {
        if (!held) return this.lose(delivery, 'lost');
        delivery.renewed(leaseEnd);
        this.renewing.delete(delivery);
      },
      failed: ({ delivery, tries }, { kind, error }) => {
        if (kind === 'refused' && tries === 1) requests.storageHealth.report(RENEW, error);
        return kind !== 'outage' || later(delivery);
      },
    };
  }

  private async check(elapsed: number): Promise<void> {
    if (this.checking || elapsed - this.checkedAt < CHECK_EVERY) return;
    const running = [...this.held].filter(
      ({ state, startedAt }) => state === 'running' && elapsed - startedAt! >= CHECK_EVERY,
    );
    if (running.length === 0) return;
    this.checkedAt = elapsed;
    this.checking = true;
    await this.verify(running, 'lost');
    this.checking = false;
  }
}
