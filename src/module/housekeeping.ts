import type { PitstopEvents } from '../core/events.js';
import { ALL_TOPICS } from '../core/message/topic.js';
import type { Engine } from '../engine/engine.js';
import { SweepDead } from '../features/dead/sweep-dead.js';
import { Recorder } from '../features/history/recorder.js';
import { historyOf } from '../features/history/rows.js';
import { SweepHistory } from '../features/history/sweep-history.js';
import { WakeOutdatedTurns } from '../features/keys/wake-outdated-turns.js';
import type { TopicHolds } from '../features/limits/topic-holds.js';
import { SweepCells } from '../features/own-records/sweep-cells.js';
import { Retention } from '../features/retention.js';
import { Presence } from '../features/workers/presence.js';
import { UndeclaredSchedules } from '../features/workers/undeclared.js';
import type { Emitter } from '../handlers/emitter.js';
import type { DeliverySettings } from '../handlers/subscription.js';
import type { Operations } from '../producer/operations.js';
import type { Queries } from '../producer/queries.js';
import type { Gate } from '../requests/gate.js';
import type { Requests } from '../requests/requests.js';
import { Chores } from './chores.js';
import type { Settings } from './settings.js';

interface Parts {
  requests: Requests;
  gate: Gate;
  events: PitstopEvents;
  engine: Engine;
  emitter: Emitter;
  queries: Queries;
  operations: Operations;
  holds: TopicHolds;
}

/** Wires what a process does beside delivering: it tells of itself, keeps history, and sweeps. */
export class Housekeeping {
  readonly chores: Chores;
  readonly presence: Presence;
  readonly undeclared: UndeclaredSchedules;
  recorder?: Recorder;
  private readonly sweepCells: SweepCells;
  private readonly wakeTurns: WakeOutdatedTurns;
  private sweepsDead = false;

  /** `declared` gives the topics whose schedules this process declares. */
  constructor(
    private readonly parts: Parts,
    private readonly settings: Settings,
    declared: () => string[],
  ) {
    const { requests, gate, events, engine, emitter, holds } = parts;
    this.chores = new Chores(requests);
    this.presence = new Presence(requests, gate, engine.origin, () => ({
      ...settings.worker,
      topics: [...(emitter.topics() ?? [ALL_TOPICS])],
      schedules: declared(),
      running: engine.running,
    }));
    const isDeclaredHere = (topic: string) => declared().includes(topic);
    this.undeclared = new UndeclaredSchedules(
      gate,
      requests.clock,
      events,
      this.presence,
      isDeclaredHere,
    );
    this.sweepCells = new SweepCells(requests, holds, () => emitter.named());
    this.wakeTurns = new WakeOutdatedTurns(requests, emitter, engine);
    if (!requests.storage.supports.extension) return;
    this.chores.add(this.presence);
    this.chores.add(this.undeclared);
    this.chores.add(this.sweepCells);
    this.chores.add(this.wakeTurns);
  }

  /** Sets up what these options ask for, unless that is done. `place` names them in an error. */
  provideFor(
    { keepHistory, keepDead }: Pick<DeliverySettings, 'keepHistory' | 'keepDead'>,
    place: string,
  ): void {
    const { requests, engine, emitter, queries, operations } = this.parts;
    const { topics, worker } = this.settings;
    if (keepHistory && !this.recorder) {
      const history = historyOf(requests.storage, `\`keepHistory\` on ${place}`);
      this.recorder = new Recorder(requests, history, {
        ...worker,
        origin: engine.origin,
      });
      this.chores.add(
        new SweepHistory(requests, history, new Retention('keepHistory', emitter, topics)),
      );
    }
    if (keepDead && !this.sweepsDead) {
      requests.storage.requireExtension(`\`keepDead\` on ${place}`);
      this.sweepsDead = true;
      this.chores.add(
        new SweepDead(
          queries,
          operations,
          requests,
          emitter,
          new Retention('keepDead', emitter, topics),
        ),
      );
    }
  }

  /** At boot, so that a missing right shows at once. An index may take long to build. */
  async open(): Promise<void> {
    const { recorder } = this;
    if (!recorder) return;
    await this.parts.gate.use('bulk', 'set up the history', (_, __, deadline) =>
      recorder.open(deadline),
    );
  }

  async start(): Promise<void> {
    this.undeclared.start();
    this.sweepCells.start();
    this.wakeTurns.start();
    this.chores.start();
    await this.presence.join();
  }

  async stop(): Promise<void> {
    this.chores.stop();
    await this.presence.leave();
  }
}
