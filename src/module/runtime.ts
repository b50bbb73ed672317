import type { SchedulerRegistry } from '@nestjs/schedule';
import type { Clock } from '../core/clock.js';
import type { PitstopEvents } from '../core/events.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import { warnOnce } from '../core/warnings.js';
import { Engine } from '../engine/engine.js';
import { forgetKey } from '../features/keys/forget-key.js';
import { KeyLines } from '../features/keys/lines.js';
import { Overrides } from '../features/limits/overrides.js';
import { TopicHolds } from '../features/limits/topic-holds.js';
import { refuseCycles } from '../features/on-dead/refuse-cycles.js';
import { Reclaimer } from '../features/reclaim/reclaim.js';
import { StoreRepair } from '../features/repair/store-repair.js';
import { prepareMarks } from '../features/results/prepare-marks.js';
import { Results } from '../features/results/results.js';
import { ChildReporter } from '../features/steps/children/child-reporter.js';
import { FamilyRemoval } from '../features/steps/children/family-removal.js';
import { Notices } from '../features/steps/notices.js';
import { Cancellation } from '../features/steps/undo/cancellation.js';
import { refuseUnsupportedStores } from '../features/steps/unsupported-messages.js';
import { Subscribers } from '../features/subscribers/subscribers.js';
import { Purge } from '../features/tenants/purge.js';
import { TagIndexes } from '../features/tenants/tag-indexes.js';
import { longestTimeout } from '../features/transactions/transactional.js';
import { HandlerRegistry } from '../handlers/handler-registry.js';
import { Listeners } from '../handlers/listeners.js';
import type { Registration } from '../handlers/registration.js';
import { onDeadTopicsOf } from '../handlers/topic-options.js';
import { logEvents } from '../observability/logging.js';
import { UnattendedTopics } from '../observability/unattended.js';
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
import { Declarations } from './declarations.js';
import { FeatureSetup } from './feature-setup.js';
import { createInspector, waitsUntil } from './inspector.js';
import { Lifecycle } from './lifecycle.js';
import { Maintenance } from './maintenance.js';
import { requireSupport } from './require-support.js';
import type { Settings } from './settings.js';

/** Creates and connects all the parts of Pitstop. `Lifecycle` boots them and shuts them down. */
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
  readonly reporter: ChildReporter;
  readonly removals: Removals;
  readonly storeRepair: StoreRepair;

  readonly declarations: Declarations;
  readonly featureSetup: FeatureSetup;
  readonly lifecycle: Lifecycle;

  constructor(
    private readonly settings: Settings,
    backend: PitstopStorage,
    readonly clock: Clock,
    readonly events: PitstopEvents,
    registry: SchedulerRegistry,
  ) {
    const { maxMessageSize, topics } = settings;
    const { transactions } = settings.options;
    const warn = warnOnce();
    const storage = new StorageAdapter(backend, transactions?.current?.bind(transactions));
    const requests = new Requests(storage, clock, events, settings.requestTimeout);
    const callLimiter = new CallLimiter(requests);
    const handlerRegistry = new HandlerRegistry(
      { ...settings, transactionTimeout: longestTimeout(storage) },
      (registration) => this.prepareRegistration(registration),
      (registration) => this.checkRoutesOf(registration),
    );
    const engine = new Engine(requests, events, handlerRegistry, registry, settings, (topic) =>
      this.featureSetup.pipelineOf(topic),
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
    const removalListeners = [lines, new FamilyRemoval(requests, this.reporter)];
    this.removals = new Removals(requests, engine, this.writer, removalListeners);
    this.subscribers = new Subscribers(requests, callLimiter, engine, handlerRegistry, topics);
    this.results = new Results(requests, callLimiter, engine);
    this.tagIndexes = new TagIndexes(requests, callLimiter, warn);
    this.purge = new Purge(requests, callLimiter, engine, this.removals, this.tagIndexes, (key) =>
      forgetKey(callLimiter, lines, key),
    );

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

    this.declarations = new Declarations(this, topics, warn);
    const scheduledTopics = () => [...this.declarations.schedules.keys()];
    this.maintenance = new Maintenance(this, settings, scheduledTopics);
    this.featureSetup = new FeatureSetup(this, settings, warn);
    this.reclaimer = new Reclaimer(callLimiter, engine, this.maintenance.heartbeat);
    this.listeners = new Listeners(this.handlerRegistry, engine, clock, settings.drainTime);
    this.unattended = new UnattendedTopics(
      this.callLimiter,
      events,
      (topic) => this.lifecycle.shouldHandle(topic),
      waitsUntil,
    );
    this.storeRepair = new StoreRepair(requests, engine, () => this.declarations.store());
    this.lifecycle = new Lifecycle(this, settings);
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
      this.featureSetup.busy
    );
  }

  /**
   * Throws if a handler or a listener needs a feature that the backend lacks, and sets up its
   * `keepHistory` and `keepDead`.
   */
  private prepareRegistration(registration: Registration): void {
    requireSupport(this.requests.storage, registration, this.settings.topics);
    this.subscribers.refuseConflict(registration);
    this.maintenance.setUpRetention(registration, registration.name);
  }

  /** Throws for a cycle of `onDead`. A handler of `'*'` has a route for each entry of `topics`. */
  private checkRoutesOf(registration: Registration): void {
    // A cycle needs at least one registration with an `onDead`, and the check of that registration
    // finds it. The others are skipped, so that a listener of many topics starts quickly.
    if (onDeadTopicsOf(registration, this.settings.topics).length === 0) return;
    const { topic } = registration;
    const starts = topic === ALL_TOPICS ? [topic, ...this.settings.topics.keys()] : [topic];
    for (const start of starts) {
      refuseCycles(start, this.handlerRegistry, this.declarations.registrations);
    }
  }
}
