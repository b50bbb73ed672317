import type { SchedulerRegistry } from '@nestjs/schedule';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { Uniques } from '../core/unique.js';
import type { Requests } from '../requests/requests.js';
import type { MessageRecord } from '../storage/record.js';
import type { WakeUp } from '../storage/storage.js';
import { Background } from './background.js';
import { EventBus, type EngineEvents } from './event-bus.js';
import { Claimer } from './claim/claimer.js';
import type { Delivery } from './delivery.js';
import type { Pipeline } from './pipeline.js';
import { Pipelines } from './pipelines.js';
import type { Route, Routes } from './route.js';
import { Runner } from './run/runner.js';
import { Settler } from './settle/settler.js';
import type { EngineSettings, Shared } from './shared.js';
import type { TopicControls } from './source.js';
import { Waker } from './wake/waker.js';

/** How long an aborted handler has to end at shutdown, and then the last acks to be written. */
const ABORT_GRACE = 1_000;
const FLUSH_TIME = 5_000;

/** Joins the four stages, and starts and stops them. Each stage knows only those after it. */
export class Engine {
  private readonly shared: Shared;
  private readonly waker: Waker;
  private readonly claimer: Claimer;
  private readonly runner: Runner;
  private readonly settler: Settler;
  private draining?: { done: Promise<void>; controller: AbortController };

  constructor(
    requests: Requests,
    events: PitstopEvents,
    routes: Routes,
    registry: SchedulerRegistry,
    settings: EngineSettings,
    buildPipeline: (topic: TopicControls) => Pipeline,
  ) {
    const eventBus = new EventBus().setMaxListeners(0);
    const build = (topic: string, route: Route) => buildPipeline(this.controlsOf(topic, route));
    this.shared = {
      requests,
      clock: requests.clock,
      events,
      routes,
      settings,
      eventBus,
      pipelines: new Pipelines(routes, build),
      background: new Background(eventBus),
      tokens: new Uniques(),
    };
    this.settler = new Settler(this.shared);
    this.runner = new Runner(this.shared, this.settler);
    this.claimer = new Claimer(this.shared, this.runner, this.settler);
    this.waker = new Waker(this.shared, this.claimer, registry);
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
    const { waker, runner, settler, shared } = this;
    return waker.busy || runner.leases.busy || settler.busy || shared.background.busy;
  }

  on<Name extends keyof EngineEvents>(
    name: Name,
    listener: (...args: EngineEvents[Name]) => void,
  ): void {
    const events: NodeJS.EventEmitter = this.shared.eventBus;
    events.on(name, listener as (...args: unknown[]) => void);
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
    for (const { source } of this.shared.pipelines.built()) source.stop();
    this.shared.eventBus.emit('halted');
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
  async claimed(signal?: AbortSignal): Promise<void> {
    const { waker } = this;
    const { answers } = waker;
    await this.until(() => !waker.asking || waker.answers > answers, Infinity, signal);
    let haveSourcesAnswered = !this.claimer.hasBusyTopics;
    void this.claimer.sourcesAnswered().then(() => {
      haveSourcesAnswered = true;
      this.shared.eventBus.emit('room');
    });
    await this.until(() => haveSourcesAnswered, Infinity, signal);
  }

  /** Resolves once none of these is waiting for a slot or running. */
  ended(matches: (delivery: Delivery) => boolean, signal?: AbortSignal): Promise<void> {
    const isOpen = (delivery: Delivery) =>
      (!delivery.hasEnded || delivery.session) && matches(delivery);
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
    this.shared.eventBus.emit('due', wakeUp);
  }

  /**
   * These ids were removed. The answer may have been slow, so a delivery that is held here can be of
   * a version that was stored since. Only the storage can tell which leases are really gone.
   */
  removed(ids: readonly string[]): Promise<void> | undefined {
    const open = ids.flatMap((id) => this.held(id) ?? []).filter(({ hasEnded }) => !hasEnded);
    return open.length > 0 ? this.runner.leases.verify(open, 'removed') : undefined;
  }

  /** A write in a `session` counts only if that is the delivery's own, and so commits with its ack. */
  replaced(record: MessageRecord, session?: object): void {
    const delivery = this.held(record.id);
    if (!delivery || delivery.version === record.version) return;
    if (!session || session === delivery.session) delivery.replacedBy(record);
  }

  /** Gives back what is claimed and not started, of one topic or of all. */
  withdraw(topic?: string): void {
    for (const { source } of this.shared.pipelines.built(topic)) source.withdraw();
    this.runner.giveBack(({ record }) => topic === undefined || record.topic === topic);
  }

  /** Gives back what waits for a route that has ended or changed. */
  routesChanged(): void {
    const { pipelines } = this.shared;
    pipelines.dropOutdated();
    this.runner.giveBack(({ pipeline }) => !pipelines.isCurrent(pipeline));
  }

  /** A route's `ready` has turned true. */
  routeReady(): void {
    this.runner.fill();
    this.shared.eventBus.emit('room');
  }

  held(id: string): Delivery | undefined {
    return this.runner.leases.find(id);
  }

  /** Resolves once the outcomes so far are written, parked or given up. */
  async written(): Promise<void> {
    await this.settler.written();
    await this.until(() => !this.shared.background.busy, FLUSH_TIME);
  }

  /** Makes a shutdown and the tester wait for work in the background. It must not reject. */
  track(work: Promise<unknown>): void {
    this.shared.background.track(work);
  }

  private controlsOf(name: string, route: Route): TopicControls {
    const { runner, shared } = this;
    return {
      name,
      route,
      screen: (job) => runner.screen(job, shared.clock.now()),
      settle: (delivery, outcome) => runner.end(delivery, outcome),
      wake: () => this.wake({ topic: name }),
      track: (work) => this.track(work),
    };
  }

  private async drain(signal: AbortSignal): Promise<void> {
    const { runner, settler, waker } = this;
    await this.until(() => runner.running === 0, this.shared.settings.drainTime, signal);
    if (signal.aborted) return;
    runner.abortAll(new PitstopError('PITSTOP_STOPPED', 'Pitstop is stopping.'));
    await this.until(() => runner.running === 0, ABORT_GRACE, signal);
    if (signal.aborted) return;
    runner.abandonAll();
    const isFlushed = () => !waker.asking && settler.idle && !this.shared.background.busy;
    await this.until(isFlushed, FLUSH_TIME, signal);
    if (!signal.aborted) settler.giveUp();
  }

  /** `done` is asked whenever a request, a handler or a write has ended. */
  until(done: () => boolean, limit: number, signal?: AbortSignal): Promise<void> {
    if (done() || signal?.aborted) return Promise.resolve();
    const { eventBus, clock } = this.shared;
    return new Promise((resolve) => {
      const check = () => done() && end();
      const end = () => {
        timer?.cancel();
        eventBus.off('room', check);
        signal?.removeEventListener('abort', end);
        resolve();
      };
      const timer = limit < Infinity ? clock.after(limit, end) : undefined;
      eventBus.on('room', check);
      signal?.addEventListener('abort', end);
    });
  }
}
