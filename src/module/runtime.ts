import type { SchedulerRegistry } from '@nestjs/schedule';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../core/clock.js';
import type { PitstopEvents } from '../core/events.js';
import { Engine } from '../engine/engine.js';
import { Suspects } from '../features/suspects/suspects.js';
import { startTelemetry, type Telemetry } from '../features/telemetry/telemetry.js';
import { longestTimeout, Transactional } from '../features/transactions/transactional.js';
import { readDeclarations, type Declared } from '../handlers/declared.js';
import type { Handler } from '../handlers/discovery.js';
import { Emitter } from '../handlers/emitter.js';
import { Listeners } from '../handlers/listeners.js';
import { logEvents } from '../observability/logging.js';
import { UnattendedTopics } from '../observability/unattended.js';
import { Operations } from '../producer/operations.js';
import { Producer } from '../producer/producer.js';
import { Queries } from '../producer/queries.js';
import { Writer } from '../producer/writer.js';
import { Gate } from '../requests/gate.js';
import { Requests } from '../requests/requests.js';
import type { PitstopStorage } from '../storage/storage.js';
import type { Settings } from './settings.js';

const LAST_WRITES = 5_000;

/** Puts the parts together, and takes them from boot to shutdown. */
export class Runtime {
  readonly requests: Requests;
  readonly gate: Gate;
  readonly engine: Engine;
  readonly writer: Writer;
  readonly producer: Producer;
  readonly queries: Queries;
  readonly operations: Operations;
  readonly listeners: Listeners;
  readonly unattended: UnattendedTopics;

  private readonly emitter: Emitter;
  private schedules: Declared['schedules'] = new Map();
  private phase: 'booting' | 'booted' | 'closing' = 'booting';
  private wanted: boolean;
  private telemetry?: Telemetry;

  constructor(
    private readonly settings: Settings,
    storage: PitstopStorage,
    readonly clock: Clock,
    readonly events: PitstopEvents,
    registry: SchedulerRegistry,
  ) {
    this.wanted = settings.autoStart;
    const requests = (this.requests = new Requests(
      storage,
      clock,
      events,
      settings.requestTimeout,
    ));
    const gate = (this.gate = new Gate(requests));
    this.emitter = new Emitter({ ...settings, transactionTimeout: longestTimeout(storage) });
    const engine = (this.engine = new Engine(requests, events, this.emitter, registry, settings));
    engine.use(new Suspects(engine, this.emitter, clock, storage.claimsExcept === true));
    this.writer = new Writer(requests);
    this.producer = new Producer(
      gate,
      requests,
      this.writer,
      engine,
      events,
      settings.maxMessageSize,
    );
    this.queries = new Queries(gate);
    this.operations = new Operations(gate, engine);
    this.listeners = new Listeners(this.emitter, engine, clock, settings.drainTime);
    this.unattended = new UnattendedTopics(
      this.gate,
      events,
      (topic) => this.wanted && Boolean(this.emitter.get(topic)),
    );
    logEvents(events, clock);
  }

  get booted(): boolean {
    return this.phase !== 'booting';
  }

  /** Before the app's own providers are initialised. */
  init(discover: () => Handler[]): Promise<void> {
    return this.bootStep(async () => {
      const { subscriptions, schedules } = readDeclarations(discover(), this.clock.now());
      this.schedules = schedules;
      this.emitter.subscribe(subscriptions);
      if (this.settings.options.telemetry) await this.addTelemetry();
      await this.gate.enter();
      const transactional = subscriptions.find((subscription) => subscription.transactional);
      if (transactional) this.engine.use(new Transactional(this.requests, transactional.name));
      // After it, so that a span covers one call of the handlers, and not a whole transaction.
      if (this.telemetry) this.engine.use(this.telemetry.feature);
    });
  }

  /** After everything else has booted. */
  boot(): Promise<void> {
    return this.bootStep(async () => {
      await Promise.all(
        [...this.schedules].map(([topic, timing]) => this.producer.declare(topic, timing)),
      );
      if (this.phase === 'closing') return;
      this.phase = 'booted';
      this.unattended.start();
      if (this.wanted) await this.start();
    });
  }

  async start(): Promise<void> {
    this.gate.refuseIfClosed();
    this.wanted = true;
    if (this.phase === 'booted') this.engine.start();
  }

  stop(): Promise<void> {
    this.wanted = false;
    const stopping = this.engine.stop();
    this.listeners.giveBackOffered();
    return stopping;
  }

  /** Before anything else shuts down. Storing still works. A stopped engine does not drain again. */
  drain(): Promise<void> {
    this.phase = 'closing';
    this.unattended.stop();
    const stopping = this.stop();
    this.listeners.endAll();
    return stopping;
  }

  /** After everything else has shut down. */
  async close(): Promise<void> {
    // Only a boot that failed has not been through `drain`.
    await (this.phase === 'closing' ? this.engine.stop() : this.drain());
    this.telemetry?.close();
    await this.gate.close(
      Promise.race([this.writer.idle(), sleep(LAST_WRITES, null, { ref: false })]),
    );
  }

  /** Nest calls no shutdown hook after a failed boot. A boot that `close` cuts short has not failed. */
  private async bootStep(step: () => Promise<void>): Promise<void> {
    const closing = () => this.phase === 'closing';
    try {
      if (!closing()) await step();
    } catch (error) {
      if (closing()) return;
      await this.close().catch(() => undefined);
      throw error;
    }
  }

  private async addTelemetry(): Promise<void> {
    this.telemetry = await startTelemetry(this.events, this.clock, () => this.queries.stats());
    this.producer.trace = this.telemetry.trace;
  }
}
