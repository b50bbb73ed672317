import type { PitstopEvents } from '../core/events.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Engine } from '../engine/engine.js';
import { SweepDead } from '../features/dead/sweep-dead.js';
import { HistoryRecorder } from '../features/history/history-recorder.js';
import { historyOf } from '../features/history/rows.js';
import { SweepHistory } from '../features/history/sweep-history.js';
import { WakeOutdatedTurns } from '../features/keys/wake-outdated-turns.js';
import type { TopicHolds } from '../features/limits/topic-holds.js';
import { SweepCells } from '../features/own-records/sweep-cells.js';
import { Retention } from '../features/retention.js';
import type { Subscribers } from '../features/subscribers/subscribers.js';
import { UndeclaredSubscriptions } from '../features/subscribers/undeclared-subscriptions.js';
import type { TagIndexes } from '../features/tenants/tag-indexes.js';
import { Heartbeat } from '../features/workers/heartbeat.js';
import { UndeclaredSchedules } from '../features/workers/undeclared.js';
import type { HandlerRegistry } from '../handlers/handler-registry.js';
import type { DeliverySettings } from '../handlers/registration.js';
import type { Operations } from '../producer/operations.js';
import type { Queries } from '../producer/queries.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { Requests } from '../requests/requests.js';
import { TaskScheduler } from './task-scheduler.js';
import type { Settings } from './settings.js';

interface Parts {
  requests: Requests;
  callLimiter: CallLimiter;
  events: PitstopEvents;
  engine: Engine;
  handlerRegistry: HandlerRegistry;
  queries: Queries;
  operations: Operations;
  holds: TopicHolds;
  subscribers: Subscribers;
  tagIndexes: TagIndexes;
}

/**
 * Sets up the work that a process does besides delivering: its heartbeat, the history, and the
 * periodic deletion of old data.
 */
export class Maintenance {
  readonly scheduler: TaskScheduler;
  readonly heartbeat: Heartbeat;
  readonly undeclared: UndeclaredSchedules;
  readonly subscriptions: UndeclaredSubscriptions;
  recorder?: HistoryRecorder;
  private readonly sweepCells: SweepCells;
  private readonly wakeTurns: WakeOutdatedTurns;
  private sweepsDead = false;

  /** `declared` returns the topics whose schedules this process declares. */
  constructor(
    private readonly parts: Parts,
    private readonly settings: Settings,
    declared: () => string[],
  ) {
    const { requests, callLimiter, events, engine, handlerRegistry, holds, subscribers } = parts;
    this.scheduler = new TaskScheduler(requests);
    this.heartbeat = new Heartbeat(requests, callLimiter, engine.origin, () => ({
      ...settings.worker,
      topics: [...(handlerRegistry.topics() ?? [ALL_TOPICS])],
      schedules: declared(),
      ...(subscribers.ownTopics.length > 0 && { subscriptions: subscribers.ownTopics }),
      running: engine.running,
    }));
    const isDeclaredHere = (topic: string) => declared().includes(topic);
    this.undeclared = new UndeclaredSchedules(
      callLimiter,
      requests.clock,
      events,
      this.heartbeat,
      isDeclaredHere,
    );
    this.subscriptions = new UndeclaredSubscriptions(
      subscribers,
      callLimiter,
      events,
      this.heartbeat,
      this.undeclared,
    );
    this.sweepCells = new SweepCells(requests, holds, () => handlerRegistry.named());
    this.wakeTurns = new WakeOutdatedTurns(requests, handlerRegistry, engine);
    if (!requests.storage.supports.extension) return;
    this.scheduler.add(this.heartbeat);
    this.scheduler.add(this.undeclared);
    this.scheduler.add(this.subscriptions);
    this.scheduler.add(this.sweepCells);
    this.scheduler.add(this.wakeTurns);
  }

  /**
   * Sets up history and the sweep of dead messages, if these options need them and they are not set
   * up yet. `subject` says in an error where the options were given.
   */
  setUpRetention(
    { keepHistory, keepDead }: Pick<DeliverySettings, 'keepHistory' | 'keepDead'>,
    subject: string,
  ): void {
    const { requests, engine, handlerRegistry, queries, operations } = this.parts;
    const { topics, worker } = this.settings;
    if (keepHistory && !this.recorder) {
      const history = historyOf(requests.storage, `\`keepHistory\` on ${subject}`);
      const writer = { ...worker, origin: engine.origin };
      this.recorder = new HistoryRecorder(requests, history, writer, this.parts.tagIndexes);
      this.scheduler.add(
        new SweepHistory(requests, history, new Retention('keepHistory', handlerRegistry, topics)),
      );
    }
    if (keepDead && !this.sweepsDead) {
      requests.storage.requireExtension(`\`keepDead\` on ${subject}`);
      this.sweepsDead = true;
      this.scheduler.add(
        new SweepDead(
          queries,
          operations,
          requests,
          handlerRegistry,
          new Retention('keepDead', handlerRegistry, topics),
        ),
      );
    }
  }

  /**
   * Creates the history's collection at boot, so that a missing database permission shows at once.
   * It is a 'bulk' request, because an index may take long to build.
   */
  async open(): Promise<void> {
    const { recorder } = this;
    if (!recorder) return;
    await this.parts.callLimiter.use('bulk', 'set up the history', (_, __, deadline) =>
      recorder.open(deadline),
    );
  }

  async start(): Promise<void> {
    this.undeclared.start();
    this.sweepCells.start();
    this.wakeTurns.start();
    this.scheduler.start();
    await this.heartbeat.join();
  }

  async stop(): Promise<void> {
    this.scheduler.stop();
    await this.heartbeat.leave();
  }
}
