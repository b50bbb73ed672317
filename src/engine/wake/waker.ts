import { AsyncResource } from 'node:async_hooks';
import { setImmediate } from 'node:timers';
import type { SchedulerRegistry } from '@nestjs/schedule';
import type { Timer } from '../../core/clock.js';
import { backoff, STORAGE_RETRY } from '../../core/retry.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { WakeUp } from '../../storage/storage.js';
import type { ClaimResult } from '../event-bus.js';
import type { Claimer, TopicAsk } from '../claim/claimer.js';
import type { Shared } from '../shared.js';
import { DueTimes } from './due-times.js';
import { LeasingLoop } from './leasing-loop.js';
import { LEFT_WAITING, Standby } from './standby.js';
import { WakeUps } from './wake-ups.js';

const LOOP_WITH_WAKE_UPS = 60_000;
const LOOP_WITHOUT_WAKE_UPS = 1_000;
/**
 * How often all topics are looked up while wake-ups are suspended in a backlog. The interval is
 * `timesItsCost` times as long as the last look-up took, between `min` and `max` milliseconds.
 */
const BACKLOG_REFRESH = { timesItsCost: 40, min: 250, max: 1_000 };

/** `isDueBy` ignores a topic that its source blocks for longer than this many milliseconds. */
const MAX_BLOCKED_WAIT = 2_000;

const LOOK_UP = 'look for due messages';
const CLAIM = 'claim due messages';

/**
 * Decides when to claim: on a wake-up, at a known due time, when a slot comes free, and on each
 * round of the leasing loop. While the process stands by, it claims only what the process itself
 * has made due, and what the watcher has left waiting.
 */
export class Waker {
  /** Whether a claim or a refresh is in flight. There is only one at a time. */
  isRequesting = false;
  /** How many of the waker's requests have ended, whether they succeeded or failed. */
  requestsEnded = 0;
  private readonly dueTimes = new DueTimes();
  private readonly wakeUps: WakeUps;
  private readonly loop: LeasingLoop;
  private readonly standby: Standby;

  private started = false;
  /**
   * Records that fall due after this time are not claimed. It is finite only for
   * `PitstopService.runDue`, which delivers the messages that are due at its call and then returns.
   */
  private horizon = Infinity;
  private isIterationScheduled = false;
  private justRefreshed = false;
  private refreshEvery = BACKLOG_REFRESH.min;
  private timer?: Timer & { at: number };
  private outage?: { action: string; failures: number; retryAt: number };

  constructor(
    private readonly shared: Shared,
    private readonly claimer: Claimer,
    registry: SchedulerRegistry,
  ) {
    const { eventBus, clock, settings } = shared;
    const period = () =>
      settings.loopTime ?? (this.wakeUps.working ? LOOP_WITH_WAKE_UPS : LOOP_WITHOUT_WAKE_UPS);
    this.loop = new LeasingLoop(registry, period, () => this.wake({}), !clock.isFake);
    // When wake-ups fail, restart the loop so that it does not wait out the long period that relied
    // on them.
    this.wakeUps = new WakeUps(shared, () => this.loop.start());
    this.standby = new Standby(shared, () => this.onRoleChange());

    eventBus.on('due', (wakeUp) => this.wake(wakeUp));
    eventBus.on('workEnded', () => this.scheduleIteration());
    eventBus.on('dueTimeUnknown', (topic, wakesIfDue) => {
      // A test on a fake clock does not wait for a server's wake-up.
      if (wakesIfDue && this.wakeUps.since < Infinity && !clock.isFake) return;
      this.dueTimes.invalidate(topic, clock.now());
      this.scheduleIteration();
    });
    eventBus.on('found', (result) => this.onClaimResult(result));
    eventBus.on('postponed', (topic, retryAt) => {
      this.dueTimes.defer(topic, retryAt, clock.now());
      // Every listening process reads a batch that is filling, which is as wasteful as a lost race.
      if (retryAt > clock.now()) this.standby.tried(topic, false);
    });
  }

  get state(): 'running' | 'stopped' | 'stalled' {
    if (!this.started || this.horizon < Infinity) return 'stopped';
    return this.shared.requests.storageHealth.findStall() || !this.loop.running
      ? 'stalled'
      : 'running';
  }

  get busy(): boolean {
    return this.isIterationScheduled || this.isRequesting;
  }

  get listeningSince(): number {
    return this.wakeUps.since;
  }

  /**
   * Starts claiming. With a `horizon`, it claims only what is due by then and waits for nothing
   * new, so it starts neither the leasing loop nor wake-ups.
   */
  start(horizon = Infinity): void {
    if (this.started && this.horizon >= horizon) return;
    this.started = true;
    this.horizon = horizon;
    if (horizon === Infinity) {
      this.wakeUps.open();
      this.loop.start();
    }
    this.wake({});
  }

  /** Whether the storage has a record that is due by `time`, and that this process could claim. */
  async isDueBy(time: number): Promise<boolean> {
    const found = await this.lookUp(this.shared.routes.topics());
    const { claimer, dueTimes } = this;
    const soon = this.shared.clock.now() + MAX_BLOCKED_WAIT;
    const isIgnored = (topic: string) =>
      dueTimes.isOutOfReach(topic) ||
      dueTimes.isDeferred(topic) ||
      claimer.blockedUntil(topic) > soon;
    return [...found].some(([topic, at]) => at <= time && !isIgnored(topic));
  }

  stop(): void {
    this.started = false;
    this.loop.stop();
    this.standby.stop();
    this.wakeUps.close();
    this.sleepUntil(Infinity);
    this.clearFailures();
  }

  private wake({ topic, visibleAt = 0 }: WakeUp): void {
    if (!this.started || !(visibleAt < NEVER) || visibleAt > this.horizon) return;
    if (topic === undefined) this.dueTimes.refreshAllBy(visibleAt);
    else if (this.shared.routes.get(topic)) this.dueTimes.note(topic, visibleAt);
    else return;
    this.dueTimes.clearDeferral(topic);
    this.scheduleIteration();
  }

  private onRoleChange(): void {
    if (!this.started) return;
    if (this.standby.isOn) {
      this.wakeUps.pause();
    } else {
      this.wakeUps.open();
      this.dueTimes.refreshAllBy(0);
    }
    this.scheduleIteration();
  }

  /** Schedules `iterate` with `setImmediate`. All calls until then share that one iteration. */
  private scheduleIteration(): void {
    if (this.isIterationScheduled || !this.started) return;
    this.isIterationScheduled = true;
    setImmediate(this.runScheduledIteration);
  }

  // This is bound to the async context in which the waker was created. Otherwise the claim loop
  // would keep the context of whichever of the app's requests woke it.
  private readonly runScheduledIteration = AsyncResource.bind(() => {
    this.isIterationScheduled = false;
    if (this.started && !this.isRequesting) this.iterate();
  });

  /** Makes the one request that is most useful now, or sleeps until there is one. */
  private iterate(): void {
    const { dueTimes, claimer, standby } = this;
    const { clock, routes } = this.shared;
    const now = clock.now();
    if (this.horizon === Infinity) standby.update(claimer.slotShare, this.wakeUps.since < Infinity);
    if (this.outage && now < this.outage.retryAt) return this.sleepUntil(this.outage.retryAt);
    if (claimer.mustWait(now)) return;

    const syncing = clock.sync();
    if (syncing) {
      void this.runRequest(LOOK_UP, () => syncing);
      return;
    }
    if (now >= standby.lookAt) {
      void this.runRequest(LOOK_UP, () => this.lookForLeftMessages(now));
      return;
    }
    // Never refresh twice in a row here, or a stream of wake-ups would keep any claim from being
    // made.
    const mustRefresh = dueTimes.mustRefresh(now);
    if (mustRefresh && !this.justRefreshed) {
      void this.runRequest(LOOK_UP, () => this.refreshDueTimes(now));
      return;
    }

    const due = dueTimes.due(now).filter((topic) => routes.get(topic));
    const { quotas, replanIn } = claimer.plan(due);
    const dueBy = Math.min(now, this.horizon);
    const asks = quotas.flatMap(
      (quota) => claimer.offer(quota, dueBy, dueTimes.beginClaim(quota.topic)) ?? [],
    );
    if (asks.length > 0) {
      void this.runRequest(CLAIM, () => this.claim(asks, dueBy));
      return;
    }
    // No source asked for its slots, so plan again: other topics may be able to use them.
    if (quotas.length > 0) this.scheduleIteration();
    if (mustRefresh || dueTimes.hasStaleTopics) {
      void this.runRequest(LOOK_UP, () => this.refreshDueTimes(now));
      return;
    }

    this.clearFailures();
    const isIdle = due.length === 0 && !claimer.hasBusyTopics;
    if (isIdle && this.horizon === Infinity) this.wakeUps.onIdle();
    this.sleepUntil(Math.min(dueTimes.next(now), now + replanIn, standby.lookAt));
  }

  private async runRequest(action: string, request: () => Promise<void>): Promise<void> {
    const { eventBus, clock, requests } = this.shared;
    this.isRequesting = true;
    requests.storageHealth.requested(action);
    try {
      await request();
      requests.storageHealth.clear(action);
      if (this.outage?.action === action) this.outage = undefined;
    } catch (error) {
      const failures = (this.outage?.failures ?? 0) + 1;
      this.outage = { action, failures, retryAt: clock.now() + backoff(STORAGE_RETRY, failures) };
      this.dueTimes.refreshAllBy(0);
      if (this.started) requests.storageHealth.failed(action, error);
      else requests.storageHealth.emitError(action, error);
    }
    this.isRequesting = false;
    this.requestsEnded++;
    // Go on without waiting for a tick, so that the database works on the next claim while the
    // handlers of this one run.
    if (this.started) this.iterate();
    eventBus.emit('workEnded');
  }

  /** Reads the next due times from the storage, for the stale topics or for all topics. */
  private async refreshDueTimes(now: number): Promise<void> {
    const { clock, routes } = this.shared;
    this.justRefreshed = true;
    const staleTopics = this.dueTimes.beginRefresh(now);
    const found = await this.lookUp(staleTopics ?? routes.topics());
    const end = clock.now();
    for (const [topic, visibleAt] of found) if (!this.waitsFor(visibleAt, end)) found.delete(topic);
    this.dueTimes.endRefresh(staleTopics, found, end);
    const { timesItsCost, min, max } = BACKLOG_REFRESH;
    if (!staleTopics) this.refreshEvery = Math.max(min, Math.min(max, (end - now) * timesItsCost));
  }

  /** Whether this process is to wake at a due time that it has read from the storage. */
  private waitsFor(visibleAt: number, now: number): boolean {
    const latest = this.standby.isOn ? now - LEFT_WAITING : this.horizon;
    return visibleAt < NEVER && visibleAt <= latest;
  }

  private async lookForLeftMessages(now: number): Promise<void> {
    const found = await this.lookUp(this.shared.routes.topics());
    for (const [topic, visibleAt] of this.standby.looked(found, now)) {
      this.wake({ topic, visibleAt });
    }
  }

  private async lookUp(topics: readonly string[] | undefined): Promise<Map<string, number>> {
    if (topics?.length === 0) return new Map();
    const { clock, requests } = this.shared;
    const askAgainAt = (time: number) => {
      if (!this.standby.isOn) this.dueTimes.refreshAllBy(time);
    };
    // Neither `runDue` nor a test on a fake clock would wait for another look-up.
    const isExact = clock.isFake || this.horizon < Infinity;
    const lookAhead = isExact ? undefined : { now: clock.now(), askAgainAt };
    return requests.send((storage, deadline) => storage.nextDue(topics, deadline, lookAhead), {
      lockWait: LOCK_WAIT.usual,
    });
  }

  private claim(asks: TopicAsk[], dueBy: number): Promise<void> {
    this.justRefreshed = false;
    return this.claimer.claim(asks, dueBy);
  }

  private onClaimResult({ topic, found, more, leased, foundMost, nextDueAt }: ClaimResult): void {
    const { dueTimes, wakeUps } = this;
    const { clock, routes } = this.shared;
    const now = clock.now();
    // A process that stands by claims again only in a backlog. The watcher claims all else.
    const claimsAgain = this.standby.isOn ? foundMost : more;
    if (nextDueAt === undefined) dueTimes.endClaim(topic, found, claimsAgain, now);
    else dueTimes.endExhaustiveClaim(topic, this.waitsFor(nextDueAt, now) ? nextDueAt : Infinity);
    this.standby.tried(topic, leased > 0);
    if (this.started && this.horizon === Infinity) wakeUps.claimed(found);
    const hasOthers = routes.topics()?.length !== 1;
    if (wakeUps.isSuspended && hasOthers) dueTimes.refreshAllBy(now + this.refreshEvery);
  }

  /**
   * Called when no request is needed. A request that failed earlier will then not be retried, so it
   * must not count towards a stall.
   */
  private clearFailures(): void {
    this.outage = undefined;
    for (const action of [LOOK_UP, CLAIM]) this.shared.requests.storageHealth.clear(action);
  }

  private sleepUntil(at: number): void {
    const { clock } = this.shared;
    if (this.timer?.at === at) return;
    this.timer?.cancel();
    this.timer = undefined;
    if (at === Infinity) return;
    const timer = clock.after(at - clock.now(), () => {
      this.timer = undefined;
      this.scheduleIteration();
    });
    this.timer = { at, cancel: () => timer.cancel() };
  }
}
