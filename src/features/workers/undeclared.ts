import type { Clock } from '../../core/clock.js';
import type { PitstopEvents } from '../../core/events.js';
import { DECLARED_PREFIXES } from '../../core/message/declared-id.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { PeriodicTask } from '../periodic-task.js';
import type { Heartbeat } from './heartbeat.js';

/**
 * How long after a start or a failed heartbeat the check waits, so that other services have time to
 * boot, or to write their worker records again after an outage.
 */
const GRACE = 30_000;
const MAX_SCHEDULES = 1_000;

type Declared = { id: string; topic: string };

/** Finds the declared schedules that are stored, and that no live worker declares any more. */
export class UndeclaredSchedules implements PeriodicTask {
  private announced = new Set<string>();
  private startedAt?: number;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
    private readonly heartbeat: Heartbeat,
    private readonly isDeclaredHere: (topic: string) => boolean,
  ) {}

  get every(): number {
    const since = Math.max(this.startedAt ?? Infinity, this.heartbeat.failedAt);
    return this.clock.elapsed() - since < GRACE ? Infinity : 60_000;
  }

  start(): void {
    this.startedAt = this.clock.elapsed();
  }

  /** Emits `undeclared` once for each schedule, and again only if it was declared in between. */
  async run(): Promise<void> {
    const found = await this.find();
    for (const each of found) {
      if (!this.announced.has(each.id)) this.events.emit('undeclared', () => each);
    }
    this.announced = new Set(found.map(({ id }) => id));
  }

  /** Returns the undeclared schedules. With no live worker, it cannot tell, and returns none. */
  async find(): Promise<Declared[]> {
    const stored = await this.callLimiter.use(
      'read',
      'list the declared schedules',
      (storage, now, deadline) =>
        Promise.all(
          DECLARED_PREFIXES.map((idPrefix) =>
            storage.list({ idPrefix, limit: MAX_SCHEDULES }, now, deadline),
          ),
        ),
    );
    const others = stored.flat().filter(({ topic }) => !this.isDeclaredHere(topic));
    const workers = others.length > 0 ? await this.heartbeat.list() : [];
    const declared = new Set(workers.flatMap(({ schedules }) => schedules));
    return workers.length === 0
      ? []
      : others.flatMap(({ id, topic }) => (declared.has(topic) ? [] : { id, topic }));
  }
}
