import type { Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { type LaneHandler, type LaneItem, NO_LEASE } from '../../requests/lane-handler.js';
import { Lane } from '../../requests/lane.js';
import type { Delivery } from '../delivery.js';
import type { Shared } from '../shared.js';

/** The longest time between two looks at which leases need a renewal. */
const MAX_INTERVAL = 250;
/**
 * How often the lease of a running handler is checked in the storage. This decides how soon the
 * handler is aborted when another process removes its message.
 */
const CHECK_EVERY = 1_000;
/**
 * A lease lasts at least as long as this many writes take, which covers the claim itself and leaves
 * time for a renewal.
 */
const WRITES_PER_LEASE = 4;
/**
 * The share of the latency estimate that is kept after a faster write. The estimate falls slowly,
 * because one fast write does not show that the database has recovered.
 */
const LATENCY_DECAY = 0.8;
const RENEW = 'renew a lease';

interface Renewal extends LaneItem {
  delivery: Delivery;
  leaseEnd: number;
}

/** Renews the leases that this process holds, and aborts a handler whose lease is lost. */
export class Leases {
  private readonly held = new Set<Delivery>();
  /** The latest delivery of each id. An earlier delivery of the id may still be in `held`. */
  private readonly latest = new Map<string, Delivery>();
  /**
   * The deliveries that need a renewal. The value is `true` while the renewal is in a lane, and
   * `false` if it has left the lane without success and must be added again.
   */
  private readonly renewing = new Map<Delivery, boolean>();
  private readonly lanes = new Map<string, Lane<Renewal, boolean>>();
  private interval = MAX_INTERVAL;
  /** How long recent claims and renewals have taken, in milliseconds. */
  private latency = 0;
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

  noteLatency(took: number): void {
    this.latency = Math.max(took, this.latency * LATENCY_DECAY);
  }

  /** Whether a new lease has enough time left to be renewed. After a slow claim it may not have. */
  hasTimeToRenew({ leaseEnd, claimedAt, lockTime }: Delivery): boolean {
    return leaseEnd - claimedAt > this.lengthOf(lockTime) / 3 || leaseEnd === NEVER - 1;
  }

  find(id: string): Delivery | undefined {
    return this.latest.get(id);
  }

  hold(delivery: Delivery): void {
    this.held.add(delivery);
    this.latest.set(delivery.id, delivery);
    if (delivery.lockTime / 6 < this.interval) {
      this.interval = delivery.lockTime / 6;
      this.stopTimer();
    }
    this.startTimer();
  }

  release(delivery: Delivery): void {
    if (!this.held.delete(delivery)) return;
    this.renewing.delete(delivery);
    if (this.latest.get(delivery.id) === delivery) this.latest.delete(delivery.id);
    if (this.held.size === 0) this.stopTimer();
  }

  /**
   * Gives up a lease that is gone, and aborts its handler. It does nothing once the delivery has
   * ended, because only the write of the settlement can then show whether the lease was still held.
   */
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
    delivery.inAsyncContext(() =>
      this.shared.events.emit('leaseLost', () => delivery.event({ reason })),
    );
  }

  /**
   * Checks these leases in the storage, and calls `lose` for each that is gone. It never rejects.
   */
  async verify(deliveries: readonly Delivery[], reason: 'removed' | 'lost'): Promise<void> {
    const { requests } = this.shared;
    try {
      const held = await requests.send((storage, deadline) => storage.held(deliveries, deadline));
      deliveries.forEach((delivery, index) => {
        if (held[index]) delivery.confirmed();
        else this.lose(delivery, reason);
      });
    } catch (error) {
      requests.storageHealth.emitError('check a lease', error);
    }
  }

  /**
   * Returns `lockTime`, or more if the database is so slow that such a lease would end before it
   * could be used.
   */
  private lengthOf(lockTime: number): number {
    return Math.max(lockTime, Math.ceil(WRITES_PER_LEASE * this.latency));
  }

  private stopTimer(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }

  private startTimer(): void {
    const { clock } = this.shared;
    this.timer ??= clock.after(this.interval, () => {
      this.timer = undefined;
      this.renew(clock.now());
      void this.checkRunning(clock.elapsed());
      if (this.held.size > 0) this.startTimer();
    });
  }

  private renew(now: number): void {
    for (const delivery of this.held) {
      const renewIfEndsBy = now + (this.lengthOf(delivery.lockTime) * 2) / 3;
      if (!delivery.canRenew || delivery.leaseEnd > renewIfEndsBy) continue;
      const isInLane = this.renewing.get(delivery);
      // An expired lease is given up only after a renewal has been tried. If it expired while this
      // process was suspended, it may be that no other process has claimed the record.
      if (isInLane !== undefined && delivery.leaseEnd <= now) this.lose(delivery, 'lost');
      else if (!isInLane) {
        this.renewing.set(delivery, true);
        this.laneFor(delivery).add({ delivery, leaseEnd: 0, weight: 1, tries: 0 });
      }
    }
  }

  /**
   * One batch of renewals gives all its leases the same end, so each `lockTime` needs its own
   * lanes. Running handlers get a separate lane, so that the other leases cannot delay them: those
   * come in hundreds, and their renewals race with the writes of their outcomes.
   */
  private laneFor({ lockTime, state }: Delivery): Lane<Renewal, boolean> {
    const name = `${lockTime} ${state === 'running'}`;
    const lane = this.lanes.get(name) ?? new Lane(this.shared.requests, this.laneHandler(lockTime));
    this.lanes.set(name, lane);
    return lane;
  }

  private laneHandler(lockTime: number): LaneHandler<Renewal, boolean> {
    const { clock, requests } = this.shared;
    const renewLater = (delivery: Delivery) => {
      if (this.renewing.has(delivery)) this.renewing.set(delivery, false);
    };
    return {
      action: RENEW,
      probe: (storage, deadline) => storage.renew([NO_LEASE], clock.now(), deadline),
      isWanted: ({ delivery }) => {
        if (this.held.has(delivery) && delivery.canRenew) return true;
        renewLater(delivery);
        return false;
      },
      send: async (storage, batch, deadline) => {
        const began = clock.elapsed();
        const leaseEnd = this.leaseEnd(clock.now(), lockTime);
        for (const renewal of batch) renewal.leaseEnd = leaseEnd;
        const leases = batch.map(({ delivery }) => delivery);
        const held = await storage.renew(leases, leaseEnd, deadline);
        this.noteLatency(clock.elapsed() - began);
        return held;
      },
      done: ({ delivery, leaseEnd }, held) => {
        if (!held) return this.lose(delivery, 'lost');
        delivery.renewed(leaseEnd);
        this.renewing.delete(delivery);
      },
      failed: ({ delivery, tries }, { kind, error }) => {
        if (kind === 'refused' && tries === 1) requests.storageHealth.emitError(RENEW, error);
        if (kind !== 'outage') return true;
        renewLater(delivery);
        return false;
      },
    };
  }

  private async checkRunning(elapsed: number): Promise<void> {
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
