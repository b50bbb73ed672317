import type { SchedulerRegistry } from '@nestjs/schedule';
import { AsyncResource } from 'node:async_hooks';
import { setImmediate } from 'node:timers';
import type { Clock, Timer } from '../../core/clock.js';
import type { PitstopEvents } from '../../core/events.js';
import { backoff, STORAGE_RETRY } from '../../core/retry.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { unique } from '../../core/unique.js';
import { storageError } from '../../storage/storage-error.js';
import type { PitstopStorage, Quota, WakeUp } from '../../storage/storage.js';
import type { Routes } from '../route.js';
import { Worker, type WorkerSettings } from '../worker.js';
import { DueTimes } from './due-times.js';
import { LeasingLoop } from './leasing-loop.js';
import { WakeUps } from './wake-ups.js';

const LOOP_WITH_WAKE_UPS = 60_000;
const LOOP_WITHOUT_WAKE_UPS = 1_000;
/** How often other topics are looked up in a backlog, when there are no wake-ups: by its cost. */
const BACKLOG_SURVEY = { timesItsCost: 40, min: 250, max: 1_000 };
const STALLED_AFTER = 60_000;

export interface SchedulerSettings extends WorkerSettings {
  loopTime: number | undefined;
}

/** Decides when to claim: on a wake-up, at a known due time, when a slot frees, and on the loop. */
export class Scheduler {
  readonly worker: Worker;
  private readonly dueTimes = new DueTimes();
  private readonly wakeUps: WakeUps;
  private readonly loop: LeasingLoop;

  private started = false;
  private stopping?: Promise<void>;
  private nudged = false;
  private justSurveyed = false;
  private surveyEvery = BACKLOG_SURVEY.min;
  /** When the request in flight began. There is one at a time. */
  private askedAt?: number;
  private timer?: Timer & { at: number };
  private outage?: { since: number; failures: number; retryAt: number };

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
    private readonly routes: Routes,
    registry: SchedulerRegistry,
    settings: SchedulerSettings,
  ) {
    this.worker = new Worker(storage, clock, events, routes, settings, {
      changed: () => this.nudge(),
      returned: (topic, at) =>
        at === undefined ? this.doubt(topic) : this.wake({ topic, visibleAt: at }),
      failed: (error) => this.report(error, 'write to a claimed message'),
    });
    this.wakeUps = new WakeUps(storage, clock, {
      wake: (wakeUp) => this.wake(wakeUp),
      failed: (error) => {
        this.report(error, 'listen for wake-ups');
        this.loop.start();
      },
    });
    const period = () =>
      settings.loopTime ?? (this.wakeUps.working ? LOOP_WITH_WAKE_UPS : LOOP_WITHOUT_WAKE_UPS);
    this.loop = new LeasingLoop(registry, period, () => this.wake({}));
  }

  get state(): 'running' | 'stopped' | 'stalled' {
    if (!this.started) return 'stopped';
    const waited = this.clock.elapsed() - (this.askedAt ?? Infinity);
    return waited > STALLED_AFTER || !this.loop.running ? 'stalled' : 'running';
  }

  /** Whether something other than a handler or a timer is still to happen. */
  get busy(): boolean {
    const { settler, leases } = this.worker;
    const writing = leases.requests > 0 || (settler.size > 0 && !settler.failing);
    return this.nudged || this.askedAt !== undefined || writing;
  }

  /** Not while a `stop` is under way. */
  start(): void {
    if (this.started) return;
    this.started = true;
    this.worker.settler.persist();
    this.wakeUps.open();
    this.loop.start();
    this.wake({});
  }

  stop(): Promise<void> {
    this.started = false;
    this.loop.stop();
    this.wakeUps.close();
    this.sleepUntil(Infinity);
    return (this.stopping ??= this.worker
      .drain(() => this.askedAt !== undefined)
      .finally(() => (this.stopping = undefined)));
  }

  wake({ topic, visibleAt = 0 }: WakeUp): void {
    if (!this.started || !(visibleAt < NEVER)) return;
    if (topic === undefined) this.dueTimes.surveyBy(visibleAt);
    else if (this.routes.get(topic)) this.dueTimes.note(topic, visibleAt);
    else return;
    this.nudge();
  }

  private doubt(topic: string): void {
    this.dueTimes.doubt(topic, this.clock.now());
    this.nudge();
  }

  private nudge(): void {
    if (this.nudged || !this.started) return;
    this.nudged = true;
    setImmediate(this.onNudge);
  }

  // Bound here, or handlers would inherit the async context of whichever request woke the loop.
  private readonly onNudge = AsyncResource.bind(() => {
    this.nudged = false;
    if (this.started && this.askedAt === undefined) this.pass();
  });

  /** Makes the one request that is most useful now, or sleeps until there is one. */
  private pass(): void {
    const { dueTimes, worker } = this;
    const now = this.clock.now();
    if (this.outage && now < this.outage.retryAt) return this.sleepUntil(this.outage.retryAt);
    if (worker.isHeldBack(now)) return;

    const syncing = this.clock.sync();
    if (syncing) return void this.ask(syncing);
    // Not twice running, or a stream of wake-ups would leave no turn for a claim.
    const mustSurvey = dueTimes.mustSurvey(now);
    if (mustSurvey && !this.justSurveyed) return void this.ask(this.survey(now));

    const due = dueTimes.due(now).filter((topic) => this.routes.get(topic));
    const { quotas, gatherFor } = worker.planner.plan(due, this.clock.elapsed());
    if (quotas.length > 0) return void this.ask(this.claim(quotas, now));
    if (mustSurvey || dueTimes.hasDoubts) return void this.ask(this.survey(now));

    if (due.length === 0) {
      this.wakeUps.lull();
      worker.pool.prune();
    }
    this.sleepUntil(Math.min(dueTimes.next(now), now + gatherFor));
  }

  private async ask(request: Promise<void>): Promise<void> {
    this.askedAt = this.clock.elapsed();
    try {
      await request;
      const { outage } = this;
      this.outage = undefined;
      if (outage)
        this.events.emit('storageRecovered', () => ({ outage: this.clock.now() - outage.since }));
    } catch (error) {
      const now = this.clock.now();
      const failures = (this.outage?.failures ?? 0) + 1;
      const retryAt = now + backoff(STORAGE_RETRY, failures);
      this.outage = { since: this.outage?.since ?? now, failures, retryAt };
      this.dueTimes.surveyBy(0);
      this.report(error, 'look for due messages');
    }
    this.askedAt = undefined;
    // At once: the database can work on the next claim while the handlers of this one run.
    if (this.started) this.pass();
    this.worker.changed();
  }

  private async survey(now: number): Promise<void> {
    this.justSurveyed = true;
    const doubtful = this.dueTimes.beginSurvey(now);
    const topics = doubtful ?? this.routes.topics();
    if (topics?.length === 0) return;
    const found = await this.storage.nextDue(topics);
    const end = this.clock.now();
    this.dueTimes.endSurvey(doubtful, found, end);
    const { timesItsCost, min, max } = BACKLOG_SURVEY;
    if (!doubtful) this.surveyEvery = Math.max(min, Math.min(max, (end - now) * timesItsCost));
  }

  private async claim(quotas: Quota[], now: number): Promise<void> {
    const { dueTimes, worker } = this;
    this.justSurveyed = false;
    for (const { topic } of quotas) dueTimes.beginClaim(topic);
    const token = unique();
    const records = await this.storage.claim({
      quotas,
      token,
      now,
      leaseEnd: worker.leases.leaseEnd(now),
    });

    for (const { topic, slots, ahead } of quotas) {
      const got = records.reduce((count, record) => count + Number(record.topic === topic), 0);
      dueTimes.endClaim(topic, got, slots + ahead, now);
      worker.pool.lane(topic).needsSlot = got === 0 && slots === 0;
    }
    const wanted = quotas.reduce((sum, { slots, ahead }) => sum + slots + ahead, 0);
    worker.planner.claimed(records.length, wanted, this.clock.now() - now);
    if (this.started) this.wakeUps.claimed(records.length);
    const hasOthers = this.routes.topics()?.length !== 1;
    if (this.wakeUps.resting && hasOthers) dueTimes.surveyBy(now + this.surveyEvery);
    await worker.accept(records, () => this.started);
  }

  private sleepUntil(at: number): void {
    if (this.timer?.at === at) return;
    this.timer?.cancel();
    this.timer = undefined;
    if (at === Infinity) return;
    const timer = this.clock.after(at - this.clock.now(), () => {
      this.timer = undefined;
      this.nudge();
    });
    this.timer = { at, cancel: () => timer.cancel() };
  }

  private report(error: unknown, action: string): void {
    this.events.emit('storageError', () => ({ error: storageError(error, action) }));
  }
}
