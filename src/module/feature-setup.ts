import type { Clock } from '../core/clock.js';
import type { PitstopEvents } from '../core/events.js';
import type { Warn } from '../core/warnings.js';
import type { Engine } from '../engine/engine.js';
import type { Pipeline } from '../engine/pipeline.js';
import type { TopicControls } from '../engine/source.js';
import { captureHeaders } from '../features/context/capture.js';
import { restoreContext } from '../features/context/restore.js';
import { createStandingHook } from '../features/keys/standing.js';
import type { Overrides } from '../features/limits/overrides.js';
import type { TopicHolds } from '../features/limits/topic-holds.js';
import { OnDead } from '../features/on-dead/on-dead.js';
import { buildPipeline, type Features } from '../features/pipeline.js';
import { ProgressWriter } from '../features/progress/progress-writer.js';
import { KeepOutcome } from '../features/results/keep-outcome.js';
import { assertCanSkipSchedules } from '../features/skipped-schedules/skipped-schedule-source.js';
import { ChildEndings } from '../features/steps/children/child-endings.js';
import type { ChildReporter } from '../features/steps/children/child-reporter.js';
import { ChildWriter } from '../features/steps/children/child-writer.js';
import { OrphanGuard } from '../features/steps/children/orphan-guard.js';
import { Steps } from '../features/steps/steps.js';
import type { Cancellation } from '../features/steps/undo/cancellation.js';
import { Copier } from '../features/subscribers/copier.js';
import type { Subscribers } from '../features/subscribers/subscribers.js';
import { SuspectQueue } from '../features/suspects/suspect-queue.js';
import { startTelemetry, type Telemetry } from '../features/telemetry/telemetry.js';
import { Transactional } from '../features/transactions/transactional.js';
import type { Registration } from '../handlers/registration.js';
import { warnOfPatterns } from '../observability/doubtful-patterns.js';
import type { Producer } from '../producer/producer.js';
import type { Queries } from '../producer/queries.js';
import type { Removals } from '../producer/removals.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { Requests } from '../requests/requests.js';
import type { Maintenance } from './maintenance.js';
import type { Settings } from './settings.js';

interface Parts {
  clock: Clock;
  events: PitstopEvents;
  requests: Requests;
  callLimiter: CallLimiter;
  engine: Engine;
  producer: Producer;
  queries: Queries;
  removals: Removals;
  reporter: ChildReporter;
  cancellation: Cancellation;
  holds: TopicHolds;
  overrides: Overrides;
  subscribers: Subscribers;
  maintenance: Maintenance;
}

/** Creates the `Features` from which the pipeline of each topic is built. */
export class FeatureSetup {
  private readonly features: Features;
  private telemetry?: Telemetry;

  constructor(
    private readonly parts: Parts,
    private readonly settings: Settings,
    private readonly warn: Warn,
  ) {
    this.features = this.createCommonFeatures();
    this.addContext();
  }

  /** Whether one of these features has work in progress, not counting handlers' own code. */
  get busy(): boolean {
    const { progress, copier, steps } = this.features;
    return progress.busy || Boolean(copier?.isBusy) || Boolean(steps?.isBusy);
  }

  pipelineOf(topic: TopicControls): Pipeline {
    return buildPipeline(topic, { ...this.features, recorder: this.parts.maintenance.recorder });
  }

  async addTelemetry(): Promise<void> {
    const { events, clock, queries, producer } = this.parts;
    this.telemetry = await startTelemetry(events, clock, () => queries.stats());
    producer.trace = this.telemetry.trace;
    this.features.tracing = this.telemetry.middleware;
  }

  /** Adds the features that exist only if a handler needs them. The storage must be open. */
  addForHandlers(registrations: readonly Registration[]): void {
    const { requests, engine, subscribers } = this.parts;
    if (subscribers.ownTopics.length > 0) {
      this.features.copier = new Copier(requests, engine, subscribers.list);
    }
    const transactionalHandlers = registrations.filter(({ transactional }) => transactional);
    if (transactionalHandlers.length > 0) {
      const { transactions } = this.settings.options;
      const open = transactions?.run?.bind(transactions);
      this.features.transactional = new Transactional(requests, transactionalHandlers, open);
    }
    if (registrations.some(({ steps }) => steps)) this.features.steps = this.createSteps();
  }

  /** Ends the wait for transactional handlers that still run after a shutdown's drain. */
  async giveUpLateHandlers(): Promise<void> {
    await this.features.transactional?.lateHandlers.giveUpSoon();
  }

  close(): void {
    this.telemetry?.close();
  }

  /** Creates the features that every app has, since any store or any throw can need them. */
  private createCommonFeatures(): Features {
    const { settings, warn } = this;
    const { clock, requests, callLimiter, engine, reporter, removals } = this.parts;
    const { storage } = requests;
    const withoutCron = [...settings.topics].filter(([, { schedule }]) => !schedule);
    const skipsScheduleOf = new Set(withoutCron.map(([topic]) => topic));
    assertCanSkipSchedules(storage, skipsScheduleOf);
    const suspectQueue = new SuspectQueue(clock, storage.supports.claimsExcept);
    engine.on('halted', () => suspectQueue.stop());
    return {
      origin: engine.origin,
      requests,
      skipsScheduleOf,
      suspectQueue,
      holds: this.parts.holds,
      overrides: this.parts.overrides,
      keyStanding: createStandingHook(storage),
      orphans: new OrphanGuard(requests),
      patternWarnings: warnOfPatterns(warn),
      childEndings: new ChildEndings(requests, reporter, removals, settings.maxMessageSize, warn),
      keepOutcome: new KeepOutcome(settings.maxMessageSize, warn),
      progress: new ProgressWriter(requests, callLimiter, engine, settings.maxMessageSize),
      onDead: new OnDead(requests, callLimiter, engine, warn),
      wildcardGuard: storage.supports.extension ? this.parts.subscribers.wildcardGuard : undefined,
    };
  }

  private createSteps(): Steps {
    const { requests, callLimiter, events, removals, reporter, cancellation } = this.parts;
    const maxSize = this.settings.maxMessageSize;
    const childWriter = new ChildWriter(this.parts.producer, this.parts.clock, maxSize);
    const forChildren = { removals, reporter, childWriter, cancellation };
    return new Steps({ requests, callLimiter, events, maxSize, warn: this.warn, ...forChildren });
  }

  private addContext(): void {
    const { context } = this.settings.options;
    const capture = context?.capture?.bind(context);
    if (capture) this.parts.producer.capture = () => captureHeaders(capture);
    const restore = context?.restore?.bind(context);
    if (restore) this.features.restoreContext = restoreContext(restore);
  }
}
