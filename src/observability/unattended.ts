import { clearInterval, setInterval } from 'node:timers';
import type { Deadline } from '../core/deadline.js';
import type { PitstopEvents } from '../core/events.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { StorageAdapter } from '../storage/adapter.js';

const CHECK_EVERY = 60_000;
/** Longer than the slowest default loop takes to find a message. */
const OVERDUE_FOR = 2 * 60_000;
const MAX_TOPICS = 20;

/** Finds topics whose messages are overdue while no process runs any, as after a misspelling. */
export class UnattendedTopics {
  private known = new Set<string>();
  private interval?: NodeJS.Timeout;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly events: PitstopEvents,
    private readonly takenHere: (topic: string) => boolean,
    /** Until when its messages wait on purpose. */
    private readonly waitsUntil: (
      storage: StorageAdapter,
      topic: string,
      deadline: Deadline,
    ) => Promise<number>,
  ) {}

  start(): void {
    // An outage is reported by whatever needs the storage in earnest.
    this.interval ??= setInterval(
      () => void this.check().catch(() => undefined),
      CHECK_EVERY,
    ).unref();
  }

  stop(): void {
    clearInterval(this.interval);
  }

  /** Announces a topic once, until it has been taken again. */
  check(): Promise<string[]> {
    return this.callLimiter.use(
      'health',
      'look for overdue messages',
      async (storage, now, deadline) => {
        const overdue = [...(await storage.nextDue(undefined, deadline))]
          .filter(([topic, since]) => now - since > OVERDUE_FOR && !this.takenHere(topic))
          .slice(0, MAX_TOPICS);
        const unattended = new Set<string>();
        for (const [topic, since] of overdue) {
          const running = await storage.list({ topic, state: 'running', limit: 1 }, now, deadline);
          if (running.length > 0) continue;
          if (now - (await this.waitsUntil(storage, topic, deadline)) <= OVERDUE_FOR) continue;
          unattended.add(topic);
          if (this.known.has(topic)) continue;
          this.events.emit('unattended', () => ({ topic, overdueSince: new Date(since) }));
        }
        this.known = unattended;
        return [...unattended];
      },
    );
  }
}
