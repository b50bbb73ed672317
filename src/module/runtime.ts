import type { SchedulerRegistry } from '@nestjs/schedule';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Clock } from '../core/clock.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { loadPeer } from '../core/load-peer.js';
import { Scheduler } from '../engine/wake/scheduler.js';
import { recordMetrics } from '../features/telemetry/metrics.js';
import { currentTrace, traceDeliveries } from '../features/telemetry/tracing.js';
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
import type { PitstopStorage } from '../storage/storage.js';
import type { Settings } from './settings.js';

/** A transactional handler times out this long before its database would end the transaction. */
const TRANSACTION_MARGIN = 10_000;
const LAST_WRITES = 5_000;

/** Puts the parts together, and takes them from boot to shutdown. */
export class Runtime {
  readonly gate: Gate;
  readonly scheduler: Scheduler;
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
  private stopping?: Promise<void>;
  private draining?: Promise<void>;
  private stopMetrics?: () => void;

  constructor(
    private readonly settings: Settings,
    storage: PitstopStorage,
    readonly clock: Clock,
    readonly events: PitstopEvents,
    registry: SchedulerRegistry,
  ) {
    const transactionTimeout = (storage.transactions?.timeLimit ?? Infinity) - TRANSACTION_MARGIN;
    this.wanted = settings.autoStart;
    this.gate = new Gate(storage, clock);
    this.emitter = new Emitter({ ...settings, transactionTimeout });
    this.scheduler = new Scheduler(storage, clock, events, this.emitter, registry, settings);
    this.writer = new Writer(storage, clock);
    this.producer = new Producer(
      this.gate,
      this.writer,
      this.scheduler,
      events,
      settings.maxMessageSize,
    );
    this.queries = new Queries(this.gate);
    this.operations = new Operations(this.gate, this.scheduler);
    this.listeners = new Listeners(this.emitter, this.scheduler, clock, settings.drainTime);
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
      if (transactional) this.requireTransactions(transactional.name);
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
    await this.stopping;
    if (this.wanted && this.phase === 'booted') this.scheduler.start();
  }

  stop(): Promise<void> {
    this.wanted = false;
    this.stopping = this.scheduler.stop();
    this.listeners.giveBackOffered();
    return this.stopping;
  }

  /** Before anything else shuts down. Storing still works. */
  drain(): Promise<void> {
    this.phase = 'closing';
    this.unattended.stop();
    // Once, or each shutdown hook would wait anew for a database that is away.
    this.draining ??= this.stop();
    this.listeners.endAll();
    return this.draining;
  }

  /** After everything else has shut down. */
  async close(): Promise<void> {
    await this.drain();
    this.stopMetrics?.();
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

  private requireTransactions(handler: string): void {
    const { transactions } = this.gate.storage;
    const obstacle = transactions
      ? transactions.obstacle
      : 'this backend has no transactional handlers: they need a MongoDB replica set';
    if (obstacle)
      throw new PitstopError('PITSTOP_SETUP', `${handler} is transactional, but ${obstacle}.`);
  }

  private async addTelemetry(): Promise<void> {
    const api = await loadPeer(
      '@opentelemetry/api',
      '`telemetry: true`',
      () => import('@opentelemetry/api'),
    );
    this.producer.trace = () => currentTrace(api);
    this.scheduler.worker.runner.around = traceDeliveries(api);
    this.stopMetrics = recordMetrics(api, this.events, this.clock, () => this.queries.stats());
  }
}
