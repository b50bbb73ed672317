import type { Clock, Timer } from '../../core/clock.js';
import { PitstopError } from '../../core/errors.js';
import type { PitstopEvents } from '../../core/events.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { PitstopStorage } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';

const MAX_TICK = 250;
/** How often a running handler's lease is checked, and so how soon it hears of a remove. */
const CHECK_EVERY = 1_000;

export interface LeaseKeeperHooks {
  tick: () => void;
  failed: (error: unknown) => void;
}

/** Renews the leases that this process holds, and tells a handler when its own is gone. */
export class LeaseKeeper {
  /** Requests in flight. */
  requests = 0;
  private readonly held = new Set<Delivery>();
  private readonly latest = new Map<string, Delivery>();
  private timer?: Timer;
  private checking = false;
  private checkedAt = -Infinity;

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
    private readonly lockTime: number,
    private readonly hooks: LeaseKeeperHooks,
  ) {}

  leaseEnd(now: number): number {
    return Math.min(NEVER - 1, now + this.lockTime);
  }

  /** Whether a lease has time left for a renewal. One from a claim that hung may not. */
  isSound(leaseEnd: number, now: number): boolean {
    return leaseEnd - now > this.lockTime / 3 || leaseEnd === NEVER - 1;
  }

  find(id: string): Delivery | undefined {
    return this.latest.get(id);
  }

  hold(delivery: Delivery): void {
    this.held.add(delivery);
    this.latest.set(delivery.id, delivery);
    this.arm();
  }

  release(delivery: Delivery): void {
    this.held.delete(delivery);
    if (this.latest.get(delivery.id) === delivery) this.latest.delete(delivery.id);
    if (this.held.size > 0) return;
    this.timer?.cancel();
    this.timer = undefined;
  }

  /** Once its handler has ended, only the settlement can say whether a lease was still held. */
  lose(delivery: Delivery, reason: 'removed' | 'lost'): void {
    if (!this.held.has(delivery) || delivery.ended) return;
    this.release(delivery);
    delivery.lost = true;
    if (delivery.startedAt === undefined) return;
    const message =
      reason === 'removed'
        ? 'The message was removed.'
        : 'The message was removed, or its lease ran out.';
    delivery.abort(new PitstopError('PITSTOP_LEASE_LOST', message));
    this.events.emit('leaseLost', () => delivery.event({ reason }));
  }

  private arm(): void {
    this.timer ??= this.clock.after(Math.min(MAX_TICK, this.lockTime / 6), () => {
      this.timer = undefined;
      this.hooks.tick();
      this.renew(this.clock.now());
      this.check(this.clock.elapsed());
      if (this.held.size > 0) this.arm();
    });
  }

  private renew(now: number): void {
    const batch: Delivery[] = [];
    for (const delivery of this.held) {
      if (delivery.pinned || delivery.leaseEnd - now > (this.lockTime * 2) / 3) continue;
      const ticks = delivery.unrenewedFor++;
      if (ticks === 0) batch.push(delivery);
      else if (delivery.leaseEnd <= now) this.lose(delivery, 'lost');
      // Alone from now on: one record that a transaction has locked holds up its whole batch.
      else if (!delivery.ended && isRetryTick(ticks)) void this.extend([delivery], now);
    }
    if (batch.length > 0) void this.extend(batch, now);
  }

  private async extend(deliveries: Delivery[], now: number): Promise<void> {
    const leaseEnd = this.leaseEnd(now);
    for (const delivery of await this.ask(deliveries, () =>
      this.storage.renew(deliveries, leaseEnd),
    )) {
      delivery.leaseEnd = Math.max(delivery.leaseEnd, leaseEnd);
      delivery.unrenewedFor = 0;
    }
  }

  private check(elapsed: number): void {
    if (this.checking || elapsed - this.checkedAt < CHECK_EVERY) return;
    const running = [...this.held].filter(
      ({ startedAt, ended }) => !ended && elapsed - (startedAt ?? elapsed) >= CHECK_EVERY,
    );
    if (running.length === 0) return;
    this.checkedAt = elapsed;
    this.checking = true;
    void this.ask(running, () => this.storage.held(running)).then(() => (this.checking = false));
  }

  /** Gives those that the storage says are held, and loses the others. */
  private async ask(
    deliveries: Delivery[],
    request: () => Promise<boolean[]>,
  ): Promise<Delivery[]> {
    this.requests++;
    try {
      const held = await request();
      for (const [index, delivery] of deliveries.entries()) {
        if (!held[index]) this.lose(delivery, 'lost');
      }
      return deliveries.filter((_, index) => held[index]);
    } catch (error) {
      this.hooks.failed(error);
      return [];
    } finally {
      this.requests--;
    }
  }
}

/** Soon at first, then every few seconds, so that an outage does not pile requests up. */
function isRetryTick(ticks: number): boolean {
  return ticks <= 4 || ticks % 16 === 0;
}
