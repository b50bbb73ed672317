import type { Clock, Timer } from '../core/clock.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import type { MessageRecord } from '../storage/record.js';
import type { PitstopStorage } from '../storage/storage.js';
import { ClaimPlanner } from './claim/claim-planner.js';
import { isSuspect, screen } from './claim/screening.js';
import { Delivery } from './delivery.js';
import { GIVE_BACK, type Outcome } from './outcome.js';
import type { Routes } from './route.js';
import type { Lane } from './run/lane.js';
import { LeaseKeeper } from './run/lease-keeper.js';
import { Pool } from './run/pool.js';
import { Runner } from './run/runner.js';
import { announce } from './settle/announce.js';
import { Settler, type Ending } from './settle/settler.js';

/** How long an aborted handler has to settle at shutdown, and then the last acks to be written. */
const ABORT_GRACE = 1_000;
const FLUSH_TIME = 5_000;
/** The longest that claiming waits to see whether a suspect kills the process. */
const QUARANTINE = 3_000;

export interface WorkerSettings {
  concurrency: number;
  lockTime: number;
  drainTime: number;
}

export interface WorkerHooks {
  /** A slot came free, or an outcome was written. */
  changed: () => void;
  /** A record is back in storage: visible then, or at a time not known here. */
  returned: (topic: string, visibleAt?: number) => void;
  failed: (error: unknown) => void;
}

/** Takes claimed records through their handlers to their settlements. */
export class Worker {
  readonly runner: Runner;
  readonly pool: Pool;
  readonly planner: ClaimPlanner;
  readonly leases: LeaseKeeper;
  readonly settler: Settler;
  private quarantine?: { suspect: Delivery; timer: Timer };
  private onChange?: () => void;

  constructor(
    storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
    private readonly routes: Routes,
    private readonly settings: WorkerSettings,
    private readonly hooks: WorkerHooks,
  ) {
    this.runner = new Runner(storage, clock, events);
    this.pool = new Pool(settings.concurrency, routes, this.runner, clock, this.ended);
    this.planner = new ClaimPlanner(this.pool);
    this.leases = new LeaseKeeper(storage, clock, events, settings.lockTime, {
      tick: () => this.pool.giveBackOverdue(),
      failed: hooks.failed,
    });
    this.settler = new Settler(storage, clock, {
      expectsMore: () => this.pool.running + this.pool.waiting > 0,
      settled: this.settled,
      failed: hooks.failed,
    });
  }

  /** Whether the next claim must wait. `changed` tells when that may have ended. */
  isHeldBack(now: number): boolean {
    return this.quarantine !== undefined || this.settler.isBehind(now);
  }

  /** Runs a claim's records; or, if they are no longer `wanted`, gives them back. */
  async accept(records: MessageRecord[], wanted: () => boolean): Promise<void> {
    const now = this.clock.now();
    const runnable: Delivery[] = [];
    const suspects: Delivery[] = [];
    for (const record of records) {
      const delivery = new Delivery(record, now);
      this.leases.hold(delivery);
      const usable = wanted() && this.leases.isSound(delivery.leaseEnd, now);
      const outcome = screen(record, this.routes, now) ?? (usable ? undefined : GIVE_BACK);
      if (outcome) this.settler.add(delivery, outcome);
      else (isSuspect(record, this.routes) ? suspects : runnable).push(delivery);
    }
    this.pool.add(runnable);
    if (suspects.length > 0) await this.tryAlone(suspects, wanted);
  }

  /**
   * A message that kills its process takes those claimed with it along, each time. On their last
   * attempt they go one by one, so that only the culprit ends up dead.
   */
  private async tryAlone([first, ...others]: Delivery[], wanted: () => boolean): Promise<void> {
    const suspect = first!;
    for (const other of others) this.settler.add(other, GIVE_BACK);
    await this.settler.written();
    if (!wanted()) return this.settler.add(suspect, GIVE_BACK);
    const timer = this.clock.after(QUARANTINE, () => this.endQuarantine(suspect));
    this.quarantine = { suspect, timer };
    this.pool.add([suspect]);
  }

  private endQuarantine(delivery: Delivery): void {
    if (this.quarantine?.suspect !== delivery) return;
    this.quarantine.timer.cancel();
    this.quarantine = undefined;
    this.changed();
  }

  /** This process has removed a message, so there is no need to wait for the next check. */
  removed(id: string): void {
    const delivery = this.leases.find(id);
    if (delivery) this.leases.lose(delivery, 'removed');
  }

  /** This process has stored a version, so an older one need not start. */
  replaced(id: string, version: string): void {
    const delivery = this.leases.find(id);
    if (delivery && delivery.version !== version) delivery.replaced = true;
  }

  /** Lets running handlers finish, within bounds. `claiming` tells of a claim still on its way. */
  async drain(claiming: () => boolean): Promise<void> {
    this.pool.giveBack();
    await this.until(() => this.pool.running === 0, this.settings.drainTime);
    this.runner.abortAll(new PitstopError('PITSTOP_STOPPED', 'Pitstop is stopping.'));
    await this.until(() => this.pool.running === 0, ABORT_GRACE);
    this.runner.abandonAll();
    await this.until(() => !claiming() && this.settler.size === 0, FLUSH_TIME);
    this.settler.giveUp();
  }

  changed(): void {
    this.onChange?.();
    this.hooks.changed();
  }

  private readonly ended = (delivery: Delivery, outcome: Outcome | undefined, lane: Lane): void => {
    if (delivery.startedAt !== undefined) this.planner.ahead.finished(lane);
    if (outcome && !delivery.lost) this.settler.add(delivery, outcome);
    else this.release(delivery);
    // A lease that ran out leaves its message due.
    if (delivery.lost) this.hooks.returned(lane.topic);
    this.changed();
  };

  private readonly settled = (ending: Ending, held: boolean | undefined): void => {
    const { delivery, settlement } = ending;
    const { topic } = delivery.record;
    this.release(delivery);
    if (delivery.replaced || !held) this.hooks.returned(topic);
    else if (settlement.progress) this.hooks.returned(topic, settlement.progress.visibleAt);
    if (held !== undefined) announce(this.events, ending, held);
    this.changed();
  };

  private release(delivery: Delivery): void {
    this.leases.release(delivery);
    this.endQuarantine(delivery);
  }

  private until(done: () => boolean, limit: number): Promise<void> {
    if (done()) return Promise.resolve();
    return new Promise((resolve) => {
      const end = () => {
        timer.cancel();
        this.onChange = undefined;
        resolve();
      };
      const timer = this.clock.after(limit, end);
      this.onChange = () => done() && end();
    });
  }
}
