import type { SchedulerRegistry } from '@nestjs/schedule';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { Uniques } from '../core/unique.js';
import type { Requests } from '../requests/requests.js';
import type { MessageRecord } from '../storage/record.js';
import type { WakeUp } from '../storage/storage.js';
import { Bell } from './bell.js';
import { Claimer } from './claim/claimer.js';
import { screen } from './claim/screening.js';
import type { Delivery } from './delivery.js';
import type { EngineControls, Feature } from './feature.js';
import type { Outcome } from './outcome.js';
import type { Route, Routes } from './route.js';
import { Runner } from './run/runner.js';
import { Settler } from './settle/settler.js';
import type { EngineSettings, Shared } from './shared.js';
import { Waker } from './wake/waker.js';

/** How long an aborted handler has to end at shutdown, and then the last acks to be written. */
const ABORT_GRACE = 1_000;
const FLUSH_TIME = 5_000;

/** Joins the four stages, and starts and stops them. Each stage knows only those after it. */
export class Engine implements EngineControls {
  readonly features: Feature[] = [];
  private readonly shared: Shared;
  private readonly waker: Waker;
  private readonly runner: Runner;
  private readonly settler: Settler;
  private draining?: { done: Promise<void>; controller: AbortController };

  constructor(
    requests: Requests,
    events: PitstopEvents,
    routes: Routes,
    registry: SchedulerRegistry,
    settings: EngineSettings,
  ) {
    const { features } = this;
    const { clock } = requests;
    const shared = {
      requests,
      clock,
      events,
      routes,
      settings,
      features,
      tokens: new Uniques(),
      bell: new Bell().setMaxListeners(0),
    };
    this.shared = shared;
    this.settler = new Settler(shared);
    this.runner = new Runner(shared, this.settler);
    this.waker = new Waker(shared, new Claimer(shared, this.runner, this.settler), registry);
  }

  /** What each token of this engine's claims begins with. */
  get origin(): string {
    return this.shared.tokens.origin;
  }

  get state(): 'running' | 'stopped' | 'stalled' {
    return this.waker.state;
  }

  /** By `performance.now`: since when wake-ups have come with no break, or else `Infinity`. */
  get listeningSince(): number {
    return this.waker.listeningSince;
  }

  /** How many handlers are running. */
  get running(): number {
    return this.runner.running;
  }

  /** Whether something other than a handler or a timer is still to happen. */
  get busy(): boolean {
    return this.waker.busy || this.runner.leases.busy || this.settler.busy || this.featureBusy;
  }

  /** The first is the outermost around a run. */
  use(feature: Feature, place: 'first' | 'last' = 'last'): void {
    if (place === 'first') this.features.unshift(feature);
    else this.features.push(feature);
  }

  /**
   * Calls off a `stop` that is under way, so that its handlers go on undisturbed. With a `horizon`,
   * it takes only what is due by then, unless it is taking more already.
   */
  start(horizon?: number): void {
    this.draining?.controller.abort();
    this.draining = undefined;
    this.runner.accepting = true;
    this.waker.start(horizon);
  }

  /** Starts no more handlers. Those that run go on. */
  halt(): void {
    this.waker.stop();
    this.runner.accepting = false;
    for (const feature of this.features) feature.stop?.();
    this.runner.giveBack();
  }

  /** Resolves when it has drained, or when a `start` has called it off. */
  stop(): Promise<void> {
    if (this.draining) return this.draining.done;
    this.halt();
    const controller = new AbortController();
    this.draining = { controller, done: this.drain(controller.signal) };
    return this.draining.done;
  }

  isDueBy(time: number): Promise<boolean> {
    return this.waker.isDueBy(time);
  }

  /** Resolves once a claim that is in flight now has handed on what it took. */
  claimed(signal?: AbortSignal): Promise<void> {
    const { waker } = this;
    const { answers } = waker;
    return this.until(() => !waker.asking || waker.answers > answers, Infinity, signal);
  }

  /** Resolves once none of these is waiting for a slot or running. */
  ended(matches: (delivery: Delivery) => boolean, signal?: AbortSignal): Promise<void> {
    const isOpen = (delivery: Delivery) =>
      (!delivery.ended || delivery.session) && matches(delivery);
    // The last is likely to end last, so that the others are seldom looked through.
    let last: Delivery | undefined;
    const done = () => {
      if (last && isOpen(last) && this.runner.leases.holds(last)) return false;
      last = this.runner.leases.all().findLast(isOpen);
      return last === undefined;
    };
    return this.until(done, Infinity, signal);
  }

  // What this process does to stored messages is known at once, with no wake-up or lease check.

  wake(wakeUp: WakeUp): void {
    this.shared.bell.emit('due', wakeUp);
  }

  removed(id: string): void {
    const delivery = this.held(id);
    if (delivery) this.runner.leases.lose(delivery, 'removed');
  }

  /** A write in a `session` counts only if that is the delivery's own, and so commits with its ack. */
  replaced(record: MessageRecord, session?: object): void {
    const delivery = this.held(record.id);
    if (!delivery || delivery.version === record.version) return;
    if (!session || session === delivery.session) delivery.successor = record;
  }

  /** Gives back what is claimed and not started, of one topic or of all. */
  withdraw(topic?: string): void {
    for (const feature of this.features) feature.withdraw?.(topic);
    this.runner.giveBack(({ record }) => topic === undefined || record.topic === topic);
  }

  /** Gives back what waits for a route that is gone. */
  routeEnded(): void {
    this.runner.giveBack(({ record }) => !this.shared.routes.get(record.topic));
  }

  /** A route's `ready` has turned true. */
  routeReady(): void {
    this.runner.fill();
    this.nudge();
  }

  held(id: string): Delivery | undefined {
    return this.runner.leases.find(id);
  }

  /** Resolves once the outcomes so far are written, parked or given up. */
  async written(): Promise<void> {
    await this.settler.written();
    await this.until(() => !this.featureBusy, FLUSH_TIME);
  }

  run(deliveries: Delivery[]): void {
    this.runner.add(deliveries);
  }

  runBeside(delivery: Delivery, route: Route): boolean {
    return this.runner.startBeside(delivery, route);
  }

  runIfFit(delivery: Delivery): void {
    const unfit = screen(delivery, this.shared, this.shared.clock.now());
    if (unfit) this.runner.screenOut(delivery, unfit);
    else this.runner.add([delivery]);
  }

  waiting(topic: string): number {
    return this.runner.queue(topic).waiting.length;
  }

  nudge(): void {
    this.shared.bell.emit('room');
  }

  settle(delivery: Delivery, outcome: Outcome): void {
    this.runner.end(delivery, outcome);
  }

  private get featureBusy(): boolean {
    return this.features.some(({ busy }) => busy);
  }

  private async drain(signal: AbortSignal): Promise<void> {
    const { runner, settler, waker } = this;
    await this.until(() => runner.running === 0, this.shared.settings.drainTime, signal);
    if (signal.aborted) return;
    runner.abortAll(new PitstopError('PITSTOP_STOPPED', 'Pitstop is stopping.'));
    await this.until(() => runner.running === 0, ABORT_GRACE, signal);
    if (signal.aborted) return;
    runner.abandonAll();
    await this.until(() => !waker.asking && settler.idle && !this.featureBusy, FLUSH_TIME, signal);
    if (!signal.aborted) settler.giveUp();
  }

  /** `done` is asked whenever a request, a handler or a write has ended. */
  until(done: () => boolean, limit: number, signal?: AbortSignal): Promise<void> {
    if (done() || signal?.aborted) return Promise.resolve();
    const { bell, clock } = this.shared;
    return new Promise((resolve) => {
      const check = () => done() && end();
      const end = () => {
        timer?.cancel();
        bell.off('room', check);
        signal?.removeEventListener('abort', end);
        resolve();
      };
      const timer = limit < Infinity ? clock.after(limit, end) : undefined;
      bell.on('room', check);
      signal?.addEventListener('abort', end);
    });
  }
}
