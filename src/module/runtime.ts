import { Logger } from '@nestjs/common';
import type { SchedulerRegistry } from '@nestjs/schedule';
import type { Clock } from '../core/clock.js';
import { atMost } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { warnOnce } from '../core/warnings.js';
import { Engine } from '../engine/engine.js';
import { assertCanSkipSchedules } from '../features/skipped-schedules/skipped-schedule-source.js';
import { captureHeaders } from '../features/context/capture.js';
import { restoreContext } from '../features/context/restore.js';
import { forgetKey } from '../features/keys/forget-key.js';
import { KeyLines } from '../features/keys/lines.js';
import { createStandingHook } from '../features/keys/standing.js';
import { Overrides } from '../features/limits/overrides.js';
import { TopicHolds } from '../features/limits/topic-holds.js';
import { OnDead } from '../features/on-dead/on-dead.js';
import { refuseCycle } from '../features/on-dead/refuse-cycles.js';
import { buildPipeline, type Features } from '../features/pipeline.js';
import { Reclaimer } from '../features/reclaim/reclaim.js';
import { Progress } from '../features/progress/progress.js';
import { KeepOutcome } from '../features/results/keep-outcome.js';
import { prepareMarks } from '../features/results/prepare-marks.js';
import { Results } from '../features/results/results.js';
import { RunDue } from '../features/run-due/run-due.js';
import { ChildWriter } from '../features/steps/children/child-writer.js';
import { ChildEndings } from '../features/steps/children/child-endings.js';
import { ChildReporter } from '../features/steps/children/child-reporter.js';
import { FamilyRemoval } from '../features/steps/children/family-removal.js';
import { refuseUnsupportedStores } from '../features/steps/unsupported-messages.js';
import { Notices } from '../features/steps/notices.js';
import { OrphanGuard } from '../features/steps/children/orphan-guard.js';
import { Steps } from '../features/steps/steps.js';
import { Cancellation } from '../features/steps/undo/cancellation.js';
import { Copier } from '../features/subscribers/copier.js';
import { Subscribers } from '../features/subscribers/subscribers.js';
import { SuspectQueue } from '../features/suspects/suspect-queue.js';
import { startTelemetry, type Telemetry } from '../features/telemetry/telemetry.js';
import { Purge } from '../features/tenants/purge.js';
import { TagIndexes } from '../features/tenants/tag-indexes.js';
import { longestTimeout, Transactional } from '../features/transactions/transactional.js';
import { StoreRepair } from '../features/repair/store-repair.js';
import { readDeclarations, type Declared } from '../handlers/declared.js';
import type { DiscoveredHandler } from '../handlers/discovery.js';
import { HandlerRegistry } from '../handlers/handler-registry.js';
import { Listeners } from '../handlers/listeners.js';
import type { Registration } from '../handlers/registration.js';
import { subjectOfTopic } from '../handlers/topic-options.js';
import { bootLine } from '../observability/boot-line.js';
import { warnOfPatterns } from '../observability/doubtful-patterns.js';
import { logEvents } from '../observability/logging.js';
import { UnattendedTopics } from '../observability/unattended.js';
import { declare } from '../producer/declare.js';
import { filterPreparer } from '../producer/filter.js';
import { Operations } from '../producer/operations.js';
import { Producer } from '../producer/producer.js';
import { Queries, type MessageInspector } from '../producer/queries.js';
import { Removals } from '../producer/removals.js';
import { Writer } from '../producer/writer.js';
import { CallLimiter } from '../requests/call-limiter.js';
import { Requests } from '../requests/requests.js';
import { StorageAdapter } from '../storage/adapter.js';
import type { PitstopStorage } from '../storage/storage.js';
import { describeStorage } from './create-storage.js';
import { Maintenance } from './maintenance.js';
import { createInspector, waitsUntil } from './inspector.js';
import { RightsCheck } from './rights-check.js';
import type { Settings } from './settings.js';

/** How long a shutdown waits for stores, removes and notices that are still being written. */
const LAST_WRITES_TIME = 5_000;
/** How long `runDue` waits for the periodic tasks before it returns. */
const SWEEP_TIME = 1_000;

/** Creates and connects all the parts of Pitstop, and runs their boot and shutdown. */
export class Runtime {
  readonly requests: Requests;
  readonly callLimiter: CallLimiter;
  readonly engine: Engine;
  readonly writer: Writer;
  readonly producer: Producer;
  readonly queries: Queries;
  readonly operations: Operations;
  readonly listeners: Listeners;
  readonly unattended: UnattendedTopics;
  readonly handlerRegistry: HandlerRegistry;

  readonly maintenance: Maintenance;
  readonly notices: Notices;
  readonly cancellation: Cancellation;
  readonly holds: TopicHolds;
  readonly inspector: MessageInspector;
  readonly reclaimer: Reclaimer;
  readonly subscribers: Subscribers;
  readonly results: Results;
  readonly tagIndexes: TagIndexes;
  readonly purge: Purge;
  readonly overrides: Overrides;
  private readonly features: Features;
  private readonly reporter: ChildReporter;
  private readonly removals: Removals;
  private readonly storeRepair: StoreRepair;
  private readonly rightsCheck: RightsCheck;
  private readonly warn = warnOnce();
  private declared: Declared = { registrations: [], schedules: new Map() };
  /**
   * Makes each boot step run only once. Nest calls the hooks twice when a testing module is turned
   * into an application.
   */
  private readonly bootSteps = new Map<'init' | 'boot', Promise<void>>();
  private dueRuns?: RunDue;
  private phase: 'booting' | 'booted' | 'closing' = 'booting';
  /** Whether the app wants delivery: `autoStart` at first, then set by `start` and `stop`. */
  private shouldDeliver: boolean;
  private telemetry?: Telemetry;
  private lastWritesTime = LAST_WRITES_TIME;

  constructor(
    private readonly settings: Settings,
    backend: PitstopStorage,
    readonly clock: Clock,
    readonly events: PitstopEvents,
    registry: SchedulerRegistry,
  ) {
    this.shouldDeliver = settings.autoStart;
    const { maxMessageSize } = settings;
    const { transactions } = settings.options;
    const { warn } = this;
    const storage = new StorageAdapter(backend, transactions?.current?.bind(transactions));
    const requests = new Requests(storage, clock, events, settings.requestTimeout);
    const callLimiter = new CallLimiter(requests);
    const handlerRegistry = new HandlerRegistry(
      { ...settings, transactionTimeout: longestTimeout(storage) },
      (registration) => this.prepareRegistration(registration),
      ({ topic }) => refuseCycle(topic, (each) => this.topicsFedBy(each)),
    );
    const engine = new Engine(requests, events, handlerRegistry, registry, settings, (topic) =>
      buildPipeline(topic, { ...this.features, recorder: this.maintenance.recorder }),
    );
    this.requests = requests;
    this.callLimiter = callLimiter;
    this.handlerRegistry = handlerRegistry;
    this.engine = engine;

    const lines = new KeyLines(engine, requests);
    this.reporter = new ChildReporter(requests, (wakeUp) => engine.wake(wakeUp), maxMessageSize);
    this.holds = new TopicHolds(requests, callLimiter, warn);
    this.overrides = new Overrides(callLimiter, engine, lines);
    this.writer = new Writer(requests, lines);
    const listeners = [lines, new FamilyRemoval(requests, this.reporter)];
    this.removals = new Removals(requests, engine, this.writer, listeners);
    this.subscribers = new Subscribers(requests, callLimiter, engine, handlerRegistry);
    this.results = new Results(requests, callLimiter, engine);
    this.tagIndexes = new TagIndexes(requests, callLimiter, warn);
    this.purge = new Purge(requests, callLimiter, engine, this.removals, this.tagIndexes, (key) =>
      forgetKey(callLimiter, lines, key),
    );
    this.features = this.createFeatures();

    const inspector = createInspector(handlerRegistry, () => engine.state !== 'stopped');
    this.inspector = inspector;
    this.producer = new Producer(
      callLimiter,
      requests,
      this.writer,
      lines,
      this.removals,
      engine,
      events,
      maxMessageSize,
      warn,
      [
        refuseUnsupportedStores(handlerRegistry),
        this.subscribers.storeCheck,
        prepareMarks(storage),
        this.tagIndexes.storeCheck,
      ],
    );
    this.addContext();
    const prepareFilter = filterPreparer(callLimiter, (feature) =>
      this.tagIndexes.prepareQuery(feature),
    );
    this.queries = new Queries(callLimiter, inspector, prepareFilter);
    const endHold = (topic: string) => this.holds.end(topic);
    this.operations = new Operations(
      callLimiter,
      engine,
      lines,
      this.removals,
      inspector,
      prepareFilter,
      endHold,
    );
    this.notices = new Notices(callLimiter, requests, this.producer, engine, maxMessageSize);
    this.cancellation = new Cancellation(
      callLimiter,
      requests,
      this.producer,
      engine,
      handlerRegistry,
    );
    this.maintenance = new Maintenance(this, settings, () => [...this.declared.schedules.keys()]);
    this.reclaimer = new Reclaimer(callLimiter, engine, this.maintenance.heartbeat);
    this.listeners = new Listeners(this.handlerRegistry, engine, clock, settings.drainTime);
    this.unattended = new UnattendedTopics(
      this.callLimiter,
      events,
      (topic) => this.shouldDeliver && Boolean(this.handlerRegistry.get(topic)),
      waitsUntil,
    );
    this.storeRepair = new StoreRepair(requests, engine, () => this.declareAll());
    this.rightsCheck = new RightsCheck(requests, () => ({
      hasHandlers: this.handlerRegistry.topics()?.length !== 0,
      keepsHistory: this.maintenance.recorder !== undefined,
    }));
    logEvents(events, clock);
  }

  get maxMessageSize(): number {
    return this.settings.maxMessageSize;
  }

  /** Whether Pitstop has work in progress, not counting handlers' own code and timers. */
  get busy(): boolean {
    return (
      this.engine.busy ||
      this.writer.busy ||
      this.notices.busy ||
      this.results.busy ||
      this.features.progress.busy ||
      Boolean(this.features.copier?.isBusy) ||
      Boolean(this.features.steps?.isBusy)
    );
  }

  get booted(): boolean {
    return this.phase !== 'booting';
  }

  /** Finds the handlers and opens the storage, before the app's own providers are initialised. */
  init(discover: () => Promise<DiscoveredHandler[]>): Promise<void> {
    return this.bootStep('init', async () => {
      const { topics } = this.settings;
      this.declared = readDeclarations(await discover(), topics, this.clock.now(), this.warn);
      const { registrations } = this.declared;
      this.handlerRegistry.register(registrations);
      this.maintenance.setUpRetention(this.settings, 'the module');
      for (const [name, { delivery }] of topics) {
        this.maintenance.setUpRetention(delivery, subjectOfTopic(name));
      }
      if (this.settings.options.telemetry) await this.addTelemetry();
      await this.callLimiter.ensureOpen();
      if (this.shouldDeliver && this.rightsCheck.isNeeded) await this.rightsCheck.run();
      await this.maintenance.open();
      await this.subscribers.init(registrations);
      if (this.subscribers.ownTopics.length > 0) {
        this.features.copier = new Copier(this.requests, this.engine, this.subscribers.list);
      }
      const transactionalHandlers = registrations.filter(({ transactional }) => transactional);
      if (transactionalHandlers.length > 0) {
        const { transactions } = this.settings.options;
        const open = transactions?.run?.bind(transactions);
        this.features.transactional = new Transactional(this.requests, transactionalHandlers, open);
      }
      if (registrations.some(({ steps }) => steps)) this.features.steps = this.createSteps();
    });
  }

  /** Stores the declared schedules and starts delivery, after every other module has booted. */
  boot(): Promise<void> {
    return this.bootStep('boot', async () => {
      await this.declareAll();
      if (this.phase === 'closing') return;
      this.phase = 'booted';
      this.unattended.start();
      this.storeRepair.start(this.events);
      if (this.shouldDeliver) await this.start();
      this.logBoot();
    });
  }

  async start(): Promise<void> {
    this.callLimiter.refuseIfClosed();
    this.shouldDeliver = true;
    if (this.phase === 'booted' && this.rightsCheck.isNeeded) {
      try {
        await this.rightsCheck.run();
      } catch (error) {
        this.shouldDeliver = false;
        throw error;
      }
    }
    // The app may have called `stop` during that check.
    if (this.phase !== 'booted' || !this.shouldDeliver) return;
    // Start the heartbeat first, so that the worker's name is stored for its first message.
    const joining = this.maintenance.start();
    this.engine.start();
    await joining;
  }

  async runDue(timeout: number | undefined): Promise<void> {
    const horizon = await this.callLimiter.ensureOpen();
    if (this.phase === 'booting') {
      throw new PitstopError(
        'PITSTOP_SETUP',
        'runDue needs an app that has booted: await its init() first.',
      );
    }
    if (this.rightsCheck.isNeeded) await this.rightsCheck.run();
    if (this.phase === 'closing' || timeout === 0) return;
    this.dueRuns ??= new RunDue(this.engine, this.requests, () => this.shouldDeliver);
    if (this.shouldDeliver) return this.dueRuns.run(horizon, timeout);
    const joining = this.maintenance.start();
    try {
      await this.dueRuns.run(horizon, timeout);
      // A process that does not keep running has no other chance to delete old data.
      if (this.engine.state === 'stopped') await this.maintenance.scheduler.runFor(SWEEP_TIME);
    } finally {
      await joining;
      await this.stopMaintenanceIfStopped();
    }
  }

  stop(): Promise<void> {
    this.shouldDeliver = false;
    const stopping = this.engine.stop();
    this.listeners.giveBackBuffered();
    return stopping.then(() => this.stopMaintenanceIfStopped());
  }

  /**
   * Stops delivery before any other module shuts down. Storing still works afterwards. An engine
   * that is already stopped does not drain again.
   */
  drain(): Promise<void> {
    this.phase = 'closing';
    this.results.close();
    this.unattended.stop();
    this.storeRepair.stop();
    const stopping = this.stop();
    this.listeners.endAll();
    return stopping.then(() => this.features.transactional?.lateHandlers.giveUpSoon());
  }

  /** Closes the storage, after every other module has shut down. */
  async close(): Promise<void> {
    // `drain` has already run, unless the boot failed.
    await (this.phase === 'closing' ? this.engine.stop() : this.drain());
    this.telemetry?.close();
    await this.callLimiter.close(this.finishWrites());
  }

  /**
   * Waits for the stores, removes and notices that are being written. All its calls share one limit
   * on their time, so that a database that does not answer delays a shutdown only once.
   */
  async finishWrites(): Promise<void> {
    const startedAt = performance.now();
    const written = Promise.all([this.writer.idle(), this.notices.idle()]);
    await atMost(Math.max(0, this.lastWritesTime), written);
    this.lastWritesTime -= performance.now() - startedAt;
  }

  /** Checks the engine's state first, because a `start` may have cancelled the stop. */
  private async stopMaintenanceIfStopped(): Promise<void> {
    if (this.engine.state === 'stopped') await this.maintenance.stop();
  }

  private bootStep(name: 'init' | 'boot', step: () => Promise<void>): Promise<void> {
    if (!this.bootSteps.has(name)) this.bootSteps.set(name, this.closeOnFailure(step));
    return this.bootSteps.get(name)!;
  }

  /**
   * Closes Pitstop if a boot step throws, because Nest calls no shutdown hook after a failed boot.
   * If `close` interrupted the step, its error is ignored.
   */
  private async closeOnFailure(step: () => Promise<void>): Promise<void> {
    const closing = () => this.phase === 'closing';
    try {
      if (!closing()) await step();
    } catch (error) {
      if (closing()) return;
      await this.close().catch(() => undefined);
      throw error;
    }
  }

  /**
   * Throws if a handler or a listener needs a feature that the backend lacks, and sets up its
   * `keepHistory` and `keepDead`.
   */
  private prepareRegistration(registration: Registration): void {
    const { name, topic, role, batch, steps, ...own } = registration;
    const overrides = [...this.settings.topics].filter(([other]) =>
      [other, ALL_TOPICS].includes(topic),
    );
    const all = [own, ...overrides.map(([, { delivery }]) => delivery)];
    const limit = (['perTopic', 'perKey'] as const).find((key) => all.some((each) => each[key]));
    let feature: string | undefined;
    if (role) feature = '`subscriber`';
    else if (all.some(({ onDead }) => onDead)) feature = '`onDead`';
    else if (steps) feature = '`steps`';
    else if (batch) feature = '@OnDeferredBatch';
    else if (limit) feature = `\`${limit}\``;
    if (feature) this.requests.storage.requireExtension(`${feature} on ${name}`);
    this.subscribers.refuseConflict(registration);
    this.maintenance.setUpRetention(own, name);
  }

  /**
   * Returns the topics in which a message of this topic can cause another, as far as is known here.
   */
  private topicsFedBy(topic: string): string[] {
    const copyTopics = this.declared.registrations
      .filter(({ subscriber }) => subscriber?.topic === topic)
      .map((registration) => registration.topic);
    return [...(this.handlerRegistry.get(topic)?.onDead ?? []), ...copyTopics];
  }

  private async declareAll(): Promise<void> {
    await this.subscribers.subscribe();
    const schedules = [...this.declared.schedules];
    await Promise.all(schedules.map(([topic, { timing }]) => declare(this, topic, timing)));
  }

  private logBoot(): void {
    const { registrations, schedules } = this.declared;
    const line = bootLine({
      backend: describeStorage(this.settings.options, this.requests.storage.backend),
      topics: [...new Set(registrations.map(({ topic }) => topic))],
      schedules: [...schedules].map(([topic, { schedule }]) => [topic, schedule]),
      delivering: this.shouldDeliver,
    });
    new Logger('Pitstop').log(line);
  }

  /** Creates the features that every app has, since any store or any throw can need them. */
  private createFeatures(): Features {
    const { requests, callLimiter, engine, settings, reporter, removals, warn } = this;
    const { storage } = requests;
    const withoutCron = [...settings.topics].filter(([, { schedule }]) => !schedule);
    const skipsScheduleOf = new Set(withoutCron.map(([topic]) => topic));
    assertCanSkipSchedules(storage, skipsScheduleOf);
    const suspectQueue = new SuspectQueue(this.clock, storage.supports.claimsExcept);
    this.engine.on('halted', () => suspectQueue.stop());
    return {
      origin: this.engine.origin,
      requests,
      skipsScheduleOf,
      suspectQueue,
      holds: this.holds,
      overrides: this.overrides,
      keyStanding: createStandingHook(storage),
      orphans: new OrphanGuard(requests),
      patternWarnings: warnOfPatterns(warn),
      childEndings: new ChildEndings(requests, reporter, removals, settings.maxMessageSize, warn),
      keepOutcome: new KeepOutcome(settings.maxMessageSize, warn),
      progress: new Progress(requests, callLimiter, engine, settings.maxMessageSize),
      onDead: new OnDead(requests, callLimiter, engine, warn),
      wildcardGuard: storage.supports.extension ? this.subscribers.wildcardGuard : undefined,
    };
  }

  private createSteps(): Steps {
    const { requests, callLimiter, events, removals, reporter, cancellation, warn } = this;
    const maxSize = this.maxMessageSize;
    const childWriter = new ChildWriter(this.producer, this.clock, maxSize);
    const parts = { removals, reporter, childWriter, cancellation };
    return new Steps({ requests, callLimiter, events, maxSize, warn, ...parts });
  }

  private addContext(): void {
    const { context } = this.settings.options;
    const capture = context?.capture?.bind(context);
    if (capture) this.producer.capture = () => captureHeaders(capture);
    const restore = context?.restore?.bind(context);
    if (restore) this.features.restoreContext = restoreContext(restore);
  }

  private async addTelemetry(): Promise<void> {
    this.telemetry = await startTelemetry(this.events, this.clock, () => this.queries.stats());
    this.producer.trace = this.telemetry.trace;
    this.features.tracing = this.telemetry.middleware;
  }
}
