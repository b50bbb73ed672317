import { AsyncResource } from 'node:async_hooks';
import { setImmediate } from 'node:timers';
import type { SchedulerRegistry } from '@nestjs/schedule';
import type { Timer } from '../../core/clock.js';
import { backoff, STORAGE_RETRY } from '../../core/retry.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { WakeUp } from '../../storage/storage.js';
import type { Finding } from '../event-bus.js';
import type { Claimer, TopicAsk } from '../claim/claimer.js';
import type { Shared } from '../shared.js';
import { DueTimes } from './due-times.js';
import { LeasingLoop } from './leasing-loop.js';
import { WakeUps } from './wake-ups.js';

const LOOP_WITH_WAKE_UPS = 60_000;
const LOOP_WITHOUT_WAKE_UPS = 1_000;
/** How often other topics are looked up in a backlog, when there are no wake-ups: by its cost. */
const BACKLOG_SURVEY = { timesItsCost: 40, min: 250, max: 1_000 };

/** A topic that its source blocks for longer than this is left for another time. */
const WORTH_WAITING = 2_000;

const SURVEY = 'look for due messages';
const CLAIM = 'claim due messages';

/** Decides when to claim: on a wake-up, at a known due time, when a slot frees, and on the loop. */
export class Waker {
  /** Whether a request is in flight. There is one at a time. */
  asking = false;
  /** How many have ended. */
  answers = 0;
  private readonly dueTimes = new DueTimes();
  private readonly wakeUps: WakeUps;
  private readonly loop: LeasingLoop;

  private started = false;
  /** Nothing that falls due later is claimed. */
  private horizon = Infinity;
  private nudged = false;
  private justSurveyed = false;
  private surveyEvery = BACKLOG_SURVEY.min;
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
    this.loop = new LeasingLoop(registry, period, () => this.wake({}));
    // When wake-ups break, the loop must not wait out a period that counted on them.
    this.wakeUps = new WakeUps(shared, () => this.loop.start());

    eventBus.on('due', (wakeUp) => this.wake(wakeUp));
    eventBus.on('room', () => this.nudge());
    eventBus.on('moved', (topic) => {
      this.dueTimes.doubt(topic, clock.now());
      this.nudge();
    });
    eventBus.on('found', (finding) => this.found(finding));
    eventBus.on('postponed', (topic, retryAt) => this.dueTimes.defer(topic, retryAt, clock.now()));
  }

  get state(): 'running' | 'stopped' | 'stalled' {
    if (!this.started || this.horizon < Infinity) return 'stopped';
    return this.shared.requests.storageHealth.stall() || !this.loop.running ? 'stalled' : 'running';
  }

  get busy(): boolean {
    return this.nudged || this.asking;
  }

  get listeningSince(): number {
    return this.wakeUps.since;
  }

  /** With a `horizon` there is nothing to wait for, and so no loop and no wake-ups. */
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

  /** Whether something that this process could claim is due by then. */
  async isDueBy(time: number): Promise<boolean> {
    const found = await this.lookUp(this.shared.routes.topics());
    const { claimer, dueTimes } = this;
    const soon = this.shared.clock.now() + WORTH_WAITING;
    const isLeft = (topic: string) =>
      dueTimes.isOutOfReach(topic) ||
      dueTimes.isDeferred(topic) ||
      claimer.blockedUntil(topic) > soon;
    return [...found].some(([topic, at]) => at <= time && !isLeft(topic));
  }

  stop(): void {
    this.started = false;
    this.loop.stop();
    this.wakeUps.close();
    this.sleepUntil(Infinity);
    this.needNothing();
  }

  private wake({ topic, visibleAt = 0 }: WakeUp): void {
    if (!this.started || !(visibleAt < NEVER) || visibleAt > this.horizon) return;
    if (topic === undefined) this.dueTimes.surveyBy(visibleAt);
    else if (this.shared.routes.get(topic)) this.dueTimes.note(topic, visibleAt);
    else return;
    this.dueTimes.reconsider(topic);
    this.nudge();
  }

  private nudge(): void {
    if (this.nudged || !this.started) return;
    this.nudged = true;
    setImmediate(this.onNudge);
  }

  // Bound here, or the loop would keep the async context of whichever request woke it.
  private readonly onNudge = AsyncResource.bind(() => {
    this.nudged = false;
    if (this.started && !this.asking) this.pass();
  });

  /** Makes the one request that is most useful now, or sleeps until there is one. */
  private pass(): void {
    const { dueTimes, claimer } = this;
    const { clock, routes } = this.shared;
    const now = clock.now();
    if (this.outage && now < this.outage.retryAt) return this.sleepUntil(this.outage.retryAt);
    if (claimer.isHeldBack(now)) return;

    const syncing = clock.sync();
    if (syncing) return void this.ask(SURVEY, () => syncing);
    // Not twice running, or a stream of wake-ups would leave no turn for a claim.
    const mustSurvey = dueTimes.mustSurvey(now);
    if (mustSurvey && !this.justSurveyed) return void this.ask(SURVEY, () => this.survey(now));

    const due = dueTimes.due(now).filter((topic) => routes.get(topic));
    const { quotas, gatherFor } = claimer.plan(due);
    const dueBy = Math.min(now, this.horizon);
    const asks = quotas.flatMap(
      (quota) => claimer.offer(quota, dueBy, dueTimes.beginClaim(quota.topic)) ?? [],
    );
    if (asks.length > 0) return void this.ask(CLAIM, () => this.claim(asks, dueBy));
    // The slots that these topics did not want may be of use to others.
    if (quotas.length > 0) this.nudge();
    if (mustSurvey || dueTimes.hasDoubts) return void this.ask(SURVEY, () => this.survey(now));

    this.needNothing();
    const isIdle = due.length === 0 && !claimer.hasBusyTopics;
    if (isIdle && this.horizon === Infinity) this.wakeUps.lull();
    this.sleepUntil(Math.min(dueTimes.next(now), now + gatherFor));
  }

  private async ask(action: string, request: () => Promise<void>): Promise<void> {
    const { eventBus, clock, requests } = this.shared;
    this.asking = true;
    requests.storageHealth.asked(action);
    try {
      await request();
      requests.storageHealth.settled(action);
      if (this.outage?.action === action) this.outage = undefined;
    } catch (error) {
      const failures = (this.outage?.failures ?? 0) + 1;
      this.outage = { action, failures, retryAt: clock.now() + backoff(STORAGE_RETRY, failures) };
      this.dueTimes.surveyBy(0);
      if (this.started) requests.storageHealth.failed(action, error);
      else requests.storageHealth.report(action, error);
    }
    this.asking = false;
    this.answers++;
    // At once: the database can work on the next claim while the handlers of this one run.
    if (this.started) this.pass();
    eventBus.emit('room');
  }

  private async survey(now: number): Promise<void> {
    const { clock, routes } = this.shared;
    this.justSurveyed = true;
    const doubtful = this.dueTimes.beginSurvey(now);
    const found = await this.lookUp(doubtful ?? routes.topics());
    for (const [topic, visibleAt] of found) if (visibleAt > this.horizon) found.delete(topic);
    const end = clock.now();
    this.dueTimes.endSurvey(doubtful, found, end);
    const { timesItsCost, min, max } = BACKLOG_SURVEY;
    if (!doubtful) this.surveyEvery = Math.max(min, Math.min(max, (end - now) * timesItsCost));
  }

  private async lookUp(topics: readonly string[] | undefined): Promise<Map<string, number>> {
    if (topics?.length === 0) return new Map();
    return this.shared.requests.send((storage, deadline) => storage.nextDue(topics, deadline), {
      lockWait: LOCK_WAIT.usual,
    });
  }

  private claim(asks: TopicAsk[], dueBy: number): Promise<void> {
    this.justSurveyed = false;
    return this.claimer.claim(asks, dueBy);
  }

  private found({ topic, found, more }: Finding): void {
    const { dueTimes, wakeUps } = this;
    const { clock, routes } = this.shared;
    const now = clock.now();
    dueTimes.endClaim(topic, found, more, now);
    if (this.started && this.horizon === Infinity) wakeUps.claimed(found);
    const hasOthers = routes.topics()?.length !== 1;
    if (wakeUps.resting && hasOthers) dueTimes.surveyBy(now + this.surveyEvery);
  }

  /** A request that failed, and is no longer wanted, must not count as a stall. */
  private needNothing(): void {
    this.outage = undefined;
    for (const action of [SURVEY, CLAIM]) this.shared.requests.storageHealth.settled(action);
  }

  private sleepUntil(at: number): void {
    const { clock } = this.shared;
    if (this.timer?.at === at) return;
    this.timer?.cancel();
    this.timer = undefined;
    if (at === Infinity) return;
    const timer = clock.after(at - clock.now(), () => {
      this.timer = undefined;
      this.nudge();
    });
    this.timer = { at, cancel: () => timer.cancel() };
  }
}
