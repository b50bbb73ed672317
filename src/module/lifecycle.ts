import { Logger } from '@nestjs/common';
import { atMost } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import type { Engine } from '../engine/engine.js';
import type { StoreRepair } from '../features/repair/store-repair.js';
import type { Results } from '../features/results/results.js';
import { RunDue } from '../features/run-due/run-due.js';
import type { Notices } from '../features/steps/notices.js';
import type { Subscribers } from '../features/subscribers/subscribers.js';
import type { DiscoveredHandler } from '../handlers/discovery.js';
import type { HandlerRegistry } from '../handlers/handler-registry.js';
import type { Listeners } from '../handlers/listeners.js';
import { subjectOfTopic } from '../handlers/topic-options.js';
import { bootLine } from '../observability/boot-line.js';
import type { UnattendedTopics } from '../observability/unattended.js';
import type { Writer } from '../producer/writer.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { Requests } from '../requests/requests.js';
import { describeStorage } from './create-storage.js';
import type { Declarations } from './declarations.js';
import type { FeatureSetup } from './feature-setup.js';
import type { Maintenance } from './maintenance.js';
import { RightsCheck } from './rights-check.js';
import type { Settings } from './settings.js';

/** How long a shutdown waits for stores, removes and notices that are still being written. */
const LAST_WRITES_TIME = 5_000;
/** How long `runDue` waits for the periodic tasks before it returns. */
const SWEEP_TIME = 1_000;

interface Parts {
  events: PitstopEvents;
  requests: Requests;
  callLimiter: CallLimiter;
  engine: Engine;
  writer: Writer;
  notices: Notices;
  results: Results;
  handlerRegistry: HandlerRegistry;
  listeners: Listeners;
  subscribers: Subscribers;
  declarations: Declarations;
  featureSetup: FeatureSetup;
  maintenance: Maintenance;
  unattended: UnattendedTopics;
  storeRepair: StoreRepair;
}

/** Boots Pitstop, starts and stops its delivery, and shuts it down. */
export class Lifecycle {
  private readonly rightsCheck: RightsCheck;
  /**
   * Makes each boot step run only once. Nest calls the hooks twice when a testing module is turned
   * into an application.
   */
  private readonly bootSteps = new Map<'init' | 'boot', Promise<void>>();
  private dueRuns?: RunDue;
  private phase: 'booting' | 'booted' | 'closing' = 'booting';
  /** Whether the app wants delivery: `autoStart` at first, then set by `start` and `stop`. */
  private shouldDeliver: boolean;
  private lastWritesTime = LAST_WRITES_TIME;

  constructor(
    private readonly parts: Parts,
    private readonly settings: Settings,
  ) {
    this.shouldDeliver = settings.autoStart;
    this.rightsCheck = new RightsCheck(parts.requests, () => ({
      hasHandlers: parts.handlerRegistry.topics()?.length !== 0,
      keepsHistory: parts.maintenance.recorder !== undefined,
    }));
  }

  get booted(): boolean {
    return this.phase !== 'booting';
  }

  /** Returns whether this process has a handler for the topic, and the app wants delivery. */
  shouldHandle(topic: string): boolean {
    return this.shouldDeliver && this.parts.handlerRegistry.get(topic) !== undefined;
  }

  /** Finds the handlers and opens the storage, before the app's own providers are initialised. */
  init(discover: () => Promise<DiscoveredHandler[]>): Promise<void> {
    const { settings, parts } = this;
    const { declarations, maintenance, featureSetup } = parts;
    return this.bootStep('init', async () => {
      declarations.read(await discover());
      const { registrations } = declarations;
      parts.handlerRegistry.register(registrations);
      maintenance.setUpRetention(settings, 'the module');
      for (const [name, { delivery }] of settings.topics) {
        maintenance.setUpRetention(delivery, subjectOfTopic(name));
      }
      if (settings.options.telemetry) await featureSetup.addTelemetry();
      await parts.callLimiter.ensureOpen();
      if (this.shouldDeliver && this.rightsCheck.isNeeded) await this.rightsCheck.run();
      await maintenance.open();
      await parts.subscribers.init(registrations);
      featureSetup.addForHandlers(registrations);
    });
  }

  /** Stores the declared schedules and starts delivery, after every other module has booted. */
  boot(): Promise<void> {
    const { declarations, unattended, storeRepair, events } = this.parts;
    return this.bootStep('boot', async () => {
      await declarations.store();
      if (this.phase === 'closing') return;
      this.phase = 'booted';
      unattended.start();
      storeRepair.start(events);
      if (this.shouldDeliver) await this.start();
      this.logBoot();
    });
  }

  async start(): Promise<void> {
    const { callLimiter, maintenance, engine } = this.parts;
    callLimiter.refuseIfClosed();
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
    const joining = maintenance.start();
    engine.start();
    await joining;
  }

  async runDue(timeout: number | undefined): Promise<void> {
    const { callLimiter, engine, requests, maintenance } = this.parts;
    const horizon = await callLimiter.ensureOpen();
    if (this.phase === 'booting') {
      throw new PitstopError(
        'PITSTOP_SETUP',
        'runDue needs an app that has booted: await its init() first.',
      );
    }
    if (this.rightsCheck.isNeeded) await this.rightsCheck.run();
    if (this.phase === 'closing' || timeout === 0) return;
    this.dueRuns ??= new RunDue(engine, requests, () => this.shouldDeliver);
    if (this.shouldDeliver) return this.dueRuns.run(horizon, timeout);
    const joining = maintenance.start();
    try {
      await this.dueRuns.run(horizon, timeout);
      // A process that does not keep running has no other chance to delete old data.
      if (engine.state === 'stopped') await maintenance.scheduler.runFor(SWEEP_TIME);
    } finally {
      await joining;
      await this.stopMaintenanceIfStopped();
    }
  }

  stop(): Promise<void> {
    const { engine, listeners } = this.parts;
    this.shouldDeliver = false;
    const stopping = engine.stop();
    listeners.giveBackBuffered();
    return stopping.then(() => this.stopMaintenanceIfStopped());
  }

  /**
   * Stops delivery before any other module shuts down. Storing still works afterwards. An engine
   * that is already stopped does not drain again.
   */
  drain(): Promise<void> {
    const { results, unattended, storeRepair, listeners, featureSetup } = this.parts;
    this.phase = 'closing';
    results.close();
    unattended.stop();
    storeRepair.stop();
    const stopping = this.stop();
    listeners.endAll();
    return stopping.then(() => featureSetup.giveUpLateHandlers());
  }

  /** Closes the storage, after every other module has shut down. */
  async close(): Promise<void> {
    const { engine, featureSetup, callLimiter } = this.parts;
    // `drain` has already run, unless the boot failed.
    await (this.phase === 'closing' ? engine.stop() : this.drain());
    featureSetup.close();
    await callLimiter.close(this.finishWrites());
  }

  /**
   * Waits for the stores, removes and notices that are being written. All its calls share one limit
   * on their time, so that a database that does not answer delays a shutdown only once.
   */
  async finishWrites(): Promise<void> {
    const { writer, notices } = this.parts;
    const startedAt = performance.now();
    const written = Promise.all([writer.idle(), notices.idle()]);
    await atMost(Math.max(0, this.lastWritesTime), written);
    this.lastWritesTime -= performance.now() - startedAt;
  }

  /** Checks the engine's state first, because a `start` may have cancelled the stop. */
  private async stopMaintenanceIfStopped(): Promise<void> {
    const { engine, maintenance } = this.parts;
    if (engine.state === 'stopped') await maintenance.stop();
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

  private logBoot(): void {
    const { registrations, schedules } = this.parts.declarations;
    const line = bootLine({
      backend: describeStorage(this.settings.options, this.parts.requests.storage.backend),
      topics: [...new Set(registrations.map(({ topic }) => topic))],
      schedules: [...schedules].map(([topic, { schedule }]) => [topic, schedule]),
      delivering: this.shouldDeliver,
    });
    new Logger('Pitstop').log(line);
  }
}
