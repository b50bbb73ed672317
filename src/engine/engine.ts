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

/** How long a shutdown waits for a handler to end after it has aborted the handler's signal. */
const ABORT_GRACE = 1_000;
/** How long to wait for the last outcomes to be written, and for background work to end. */
const FLUSH_TIME = 5_000;

/**
 * Connects the four stages (wake, claim, run and settle), and starts and stops them. Each stage
 * knows only the stages after it.
 */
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

  /** The prefix of every lease token that this engine creates. */
  get origin(): string {
    return this.shared.tokens.origin;
  }

  get state(): 'running' | 'stopped' | 'stalled' {
    return this.waker.state;
  }

  /**
   * The time since which the storage's wake-ups have been received without a break, by
   * `performance.now`. It is `Infinity` while they are not being received.
   */
  get listeningSince(): number {
    return this.waker.listeningSince;
  }

  /** How many handlers are running. */
  get running(): number {
    return this.runner.running;
  }

  /** Whether the engine has work under way or about to start, not counting handlers and timers. */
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
   * Starts delivering. It cancels a `stop` that is under way, so that the running handlers are not
   * aborted. With a `horizon`, only records that are due by that time are claimed, unless the
   * engine is already running with a later horizon or with none.
   */
  start(horizon?: number): void {
    this.draining?.controller.abort();
    this.draining = undefined;
    this.runner.accepting = true;
    this.waker.start(horizon);
  }

  /**
   * Stops claiming and starting handlers, and gives back the waiting jobs. Running handlers go on.
   */
  halt(): void {
    this.waker.stop();
    this.runner.accepting = false;
    for (const { source } of this.shared.pipelines.built()) source.stop();
    this.shared.eventBus.emit('halted');
    this.runner.giveBack();
  }

  /** Halts, and resolves when the engine has drained or a `start` has cancelled the stop. */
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

  /**
   * Resolves when the claim that is in flight, if there is one, has been answered, and the sources
   * have finished the requests that they have under way at that point.
   */
  async waitForClaim(signal?: AbortSignal): Promise<void> {
    const { waker } = this;
    const { requestsEnded } = waker;
    await this.until(
      () => !waker.isRequesting || waker.requestsEnded > requestsEnded,
      Infinity,
      signal,
    );
    let haveSourcesAnswered = !this.claimer.hasBusyTopics;
    void this.claimer.sourcesAnswered().then(() => {
      haveSourcesAnswered = true;
      this.shared.eventBus.emit('workEnded');
    });
    await this.until(() => haveSourcesAnswered, Infinity, signal);
  }

  /**
   * Resolves when no delivery that `matches` is waiting for a slot, running or in a transaction.
   */
  waitForDeliveries(matches: (delivery: Delivery) => boolean, signal?: AbortSignal): Promise<void> {
    const isOpen = (delivery: Delivery) =>
      (!delivery.hasEnded || delivery.session) && matches(delivery);
    // The delivery that was claimed last is likely to end last. While it is open, there is no need
    // to scan the others.
    let last: Delivery | undefined;
    const done = () => {
      if (last && isOpen(last) && this.runner.leases.holds(last)) return false;
      last = this.runner.leases.all().findLast(isOpen);
      return last === undefined;
    };
    return this.until(done, Infinity, signal);
  }

  // The next methods tell the engine directly of changes that this process makes to stored
  // messages, so that it need not wait for a wake-up or a lease check.

  wake(wakeUp: WakeUp): void {
    this.shared.eventBus.emit('due', wakeUp);
  }

  /**
   * Called after these ids were removed, to abort their deliveries. The remove may have been
   * answered slowly, so a delivery here can be of a version that was stored after it. The storage
   * is therefore asked which of the leases are really gone.
   */
  removed(ids: readonly string[]): Promise<void> | undefined {
    const open = ids
      .flatMap((id) => this.findDelivery(id) ?? [])
      .filter(({ hasEnded }) => !hasEnded);
    return open.length > 0 ? this.runner.leases.verify(open, 'removed') : undefined;
  }

  /** Like `removed`, after a removal by filter, which may have hit any message. */
  removedByFilter(): Promise<void> | undefined {
    return this.removed(this.runner.leases.all().map(({ id }) => id));
  }

  /**
   * Called after `record` has replaced a stored version, which this process may be delivering. A
   * write in a `session` may yet roll back. It counts only if the session is the delivery's own,
   * because it then commits together with the ack.
   */
  replaced(record: MessageRecord, session?: object): void {
    const delivery = this.findDelivery(record.id);
    if (!delivery || delivery.version === record.version) return;
    if (!session || session === delivery.session) delivery.replacedBy(record);
  }

  /** Gives back the messages that are claimed but not started, of one topic or of all topics. */
  withdraw(topic?: string): void {
    for (const { source } of this.shared.pipelines.built(topic)) source.withdraw();
    this.runner.giveBack(({ record }) => topic === undefined || record.topic === topic);
  }

  /** Drops the pipelines whose route was removed or changed, and gives back their waiting jobs. */
  routesChanged(): void {
    const { pipelines } = this.shared;
    pipelines.dropOutdated();
    this.runner.giveBack(({ pipeline }) => !pipelines.isCurrent(pipeline));
  }

  /** Called when a route's `ready` has become true, so that its jobs can be started or claimed. */
  routeReady(): void {
    this.runner.fill();
    this.shared.eventBus.emit('workEnded');
  }

  /** Returns the latest delivery of this id whose lease this process holds. */
  findDelivery(id: string): Delivery | undefined {
    return this.runner.leases.find(id);
  }

  /**
   * Resolves when all outcomes so far are written, parked or given up, and the background work has
   * ended. It waits at most `FLUSH_TIME` for the background work.
   */
  async waitForWrites(): Promise<void> {
    await this.settler.written();
    await this.until(() => !this.shared.background.busy, FLUSH_TIME);
  }

  /** Makes a shutdown and the tester wait for `work`, which must not reject. */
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

  /**
   * Waits for the running handlers, aborts those that outlast `drainTime`, abandons those that
   * ignore the abort, and then waits for the last writes. `signal` cancels all of this.
   */
  private async drain(signal: AbortSignal): Promise<void> {
    const { runner, settler, waker } = this;
    await this.until(() => runner.running === 0, this.shared.settings.drainTime, signal);
    if (signal.aborted) return;
    runner.abortAll(new PitstopError('PITSTOP_STOPPED', 'Pitstop is stopping.'));
    await this.until(() => runner.running === 0, ABORT_GRACE, signal);
    if (signal.aborted) return;
    runner.abandonAll();
    const isFlushed = () => !waker.isRequesting && settler.idle && !this.shared.background.busy;
    await this.until(isFlushed, FLUSH_TIME, signal);
    if (!signal.aborted) settler.giveUp();
  }

  /**
   * Resolves when `done` returns true, `limit` milliseconds have passed, or `signal` aborts. `done`
   * is called again whenever a request, a handler or a write has ended.
   */
  until(done: () => boolean, limit: number, signal?: AbortSignal): Promise<void> {
    if (done() || signal?.aborted) return Promise.resolve();
    const { eventBus, clock } = this.shared;
    return new Promise((resolve) => {
      const check = () => {
        if (done()) end();
      };
      const end = () => {
        timer?.cancel();
        eventBus.off('workEnded', check);
        signal?.removeEventListener('abort', end);
        resolve();
      };
      const timer = limit < Infinity ? clock.after(limit, end) : undefined;
      eventBus.on('workEnded', check);
      signal?.addEventListener('abort', end);
    });
  }
}
