import type { Timer } from '../../core/clock.js';
import { show } from '../../core/message/show.js';
import type { Delivery } from '../../engine/delivery.js';
import type { EngineControls, Feature } from '../../engine/feature.js';
import type { Route, Routes } from '../../engine/route.js';
import type { Requests } from '../../requests/requests.js';
import type { Quota } from '../../storage/storage.js';
import { Permits } from './permits.js';

/** Permits that no claim has wanted for this long go back. */
const TICK = 200;

/** Keeps `perTopic`: a claim is cut down to the permits that this process has, and a start spends one. */
export class TopicLimits implements Feature {
  private readonly permits = new Map<string, Permits>();
  /** By topic, the most that claims have lately wanted running at once. */
  private readonly demand = new Map<string, number>();
  private readonly running = new Map<Delivery, Permits>();
  private timer?: Timer;
  private stopped = false;

  constructor(
    private readonly engine: EngineControls,
    private readonly routes: Routes,
    private readonly requests: Requests,
  ) {
    requests.onClose(() => this.timer?.cancel());
  }

  get busy(): boolean {
    for (const { updating } of this.permits.values()) if (updating) return true;
    return false;
  }

  putsOff(topic: string): number | undefined {
    const permits = this.permits.get(topic);
    return permits && this.routes.get(topic)?.perTopic && permits.blockedUntil;
  }

  resize(quota: Quota): Promise<void> | undefined {
    const route = this.routes.get(quota.topic);
    return route?.perTopic && this.cutDown(quota, route);
  }

  starts(delivery: Delivery, route: Route): boolean {
    if (!route.perTopic) return true;
    const permits = this.permitsFor(delivery.record.topic, route);
    return permits.start() && Boolean(this.running.set(delivery, permits));
  }

  ended(delivery: Delivery): void {
    const permits = this.running.get(delivery);
    if (!permits) return;
    this.running.delete(delivery);
    permits.running--;
    if (this.stopped) this.tidy();
  }

  stop(): void {
    this.stopped = true;
    this.demand.clear();
    this.tidy();
  }

  private async cutDown(quota: Quota, route: Route): Promise<void> {
    const { topic } = quota;
    const permits = this.permitsFor(topic, route);
    const waiting = this.engine.waiting(topic);
    const wanted = waiting + quota.slots;
    this.stopped = false;
    this.demand.set(topic, Math.max(this.demand.get(topic) ?? 0, permits.running + wanted));
    if (permits.spare < wanted) await permits.updating?.catch(() => undefined);
    if (permits.lacks(wanted)) await this.update(topic, permits, wanted);
    // What waits for a slot has the first right to a permit. It starts, or goes back, within a second.
    quota.slots = Math.max(
      permits.spare > 0 ? 1 : 0,
      Math.min(quota.slots, permits.spare - waiting),
    );
  }

  private permitsFor(topic: string, { perTopic, lockTime }: Route): Permits {
    const route = { limits: perTopic!, lockTime };
    const permits = this.permits.get(topic) ?? new Permits(this.requests, topic, route);
    this.permits.set(topic, Object.assign(permits, { route }));
    return permits;
  }

  private async update(topic: string, permits: Permits, wanted: number): Promise<void> {
    const { vitals } = this.requests;
    const action = `keep the limits of topic ${show(topic)}`;
    await permits.update(wanted).then(
      () => vitals.settled(action),
      (error) => vitals.faltered(action, error),
    );
    if (this.stopped) this.tidy();
    this.arm();
    this.engine.nudge();
  }

  /** Renews what is in use, and gives back what is not. */
  private tidy(): void {
    const now = this.requests.clock.now();
    for (const [topic, permits] of this.permits) {
      const asked = (this.demand.get(topic) ?? 0) - permits.running;
      const wanted = Math.max(this.engine.waiting(topic), asked);
      if (permits.updating) continue;
      if (permits.isStale(wanted))
        void this.update(topic, permits, Math.min(wanted, permits.spare));
      else if (
        !permits.holdsAny &&
        permits.running === 0 &&
        wanted === 0 &&
        permits.blockedUntil <= now
      ) {
        this.permits.delete(topic);
      }
    }
    this.demand.clear();
  }

  private arm(): void {
    const held = [...this.permits.values()].filter(({ holdsAny }) => holdsAny);
    if (held.length === 0) return void (this.timer = void this.timer?.cancel());
    if (this.requests.closed) return;
    const tick = Math.min(TICK, ...held.map(({ route }) => route.lockTime / 6));
    this.timer ??= this.requests.clock.after(tick, () => {
      this.timer = undefined;
      this.tidy();
      this.arm();
    });
  }
}
