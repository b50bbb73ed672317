import { PitstopError } from '../errors.js';
import type { MessageRecord } from '../storage/record.js';
import type { PitstopStorage } from '../storage/storage.js';
import { announce } from './announce.js';
import { ClaimPlanner } from './claim-planner.js';
import type { Clock } from './clock.js';
import { Delivery } from './delivery.js';
import type { PitstopEvents } from './events.js';
import type { Lane } from './lane.js';
import { LeaseKeeper } from './lease-keeper.js';
import { GIVE_BACK, type Outcome } from './outcome.js';
import { Pool } from './pool.js';
import type { Routes } from './route.js';
import { Runner } from './runner.js';
import { screen } from './screening.js';
import { Settler, type Ending } from './settler.js';

/** How long an aborted handler has to settle at shutdown, and then the last acks to be written. */
const ABORT_GRACE = 1_000;
const FLUSH_TIME = 5_000;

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
      expectsMore: () => this.pool.waiting > 0,
      settled: this.settled,
      failed: hooks.failed,
    });
  }

  /** Runs a claim's records; or, if they are no longer `wanted`, gives them back. */
  accept(records: MessageRecord[], wanted: boolean): void {
    const now = this.clock.now();
    const deliveries = records.map((record) => new Delivery(record, now));
    const verdicts = screen(deliveries, this.routes, now);
    const runnable = deliveries.filter((delivery, index) => {
      this.leases.hold(delivery);
      const usable = wanted && this.leases.isSound(delivery.leaseEnd, now);
      const outcome = verdicts[index] ?? (usable ? undefined : GIVE_BACK);
      if (outcome) this.settler.add(delivery, outcome);
      return !outcome;
    });
    this.pool.add(runnable);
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
    if (delivery.startedAt !== undefined) this.planner.finished(lane);
    if (outcome && !delivery.lost) this.settler.add(delivery, outcome);
    else this.leases.release(delivery);
    // A lease that ran out leaves its message due.
    if (delivery.lost) this.hooks.returned(lane.topic);
    this.changed();
  };

  private readonly settled = (ending: Ending, held: boolean | undefined): void => {
    const { delivery, settlement } = ending;
    const { topic } = delivery.record;
    this.leases.release(delivery);
    if (delivery.replaced || !held) this.hooks.returned(topic);
    else if (settlement.progress) this.hooks.returned(topic, settlement.progress.visibleAt);
    if (held !== undefined) announce(this.events, ending, held);
    this.changed();
  };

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
