import { clearInterval, setInterval } from 'node:timers';
import type { Deadline } from '../core/deadline.js';
import type { PitstopEvents } from '../core/events.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { StorageAdapter } from '../storage/adapter.js';

const CHECK_EVERY = 60_000;
/**
 * A topic is overdue after this long, which is more than the slowest default leasing loop takes.
 */
const OVERDUE_FOR = 2 * 60_000;
const MAX_TOPICS = 20;

/**
 * Finds topics that have overdue messages while no process runs any of their messages, for example
 * because the topic's name is misspelled.
 */
export class UnattendedTopics {
  private reported = new Set<string>();
  private interval?: NodeJS.Timeout;

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly events: PitstopEvents,
    private readonly isDeliveredHere: (topic: string) => boolean,
    /** Returns the time until which the topic's messages are deliberately kept waiting. */
    private readonly waitsUntil: (
      storage: StorageAdapter,
      topic: string,
      deadline: Deadline,
    ) => Promise<number>,
  ) {}

  start(): void {
    // Errors are ignored here, because the requests that deliver or store messages report an
    // outage.
    this.interval ??= setInterval(() => {
      this.check().catch(() => undefined);
    }, CHECK_EVERY).unref();
  }

  stop(): void {
    clearInterval(this.interval);
  }

  /**
   * Returns the unattended topics. It emits `unattended` for each one that the previous check did
   * not find, so a topic is reported only once until it has been delivered again.
   */
  check(): Promise<string[]> {
    return this.callLimiter.use(
      'health',
      'look for overdue messages',
      async (storage, now, deadline) => {
        const overdue = [...(await storage.nextDue(undefined, deadline))]
          .filter(([topic, since]) => now - since > OVERDUE_FOR && !this.isDeliveredHere(topic))
          .slice(0, MAX_TOPICS);
        const unattended = new Set<string>();
        for (const [topic, since] of overdue) {
          const running = await storage.list({ topic, state: 'running', limit: 1 }, now, deadline);
          if (running.length > 0) continue;
          if (now - (await this.waitsUntil(storage, topic, deadline)) <= OVERDUE_FOR) continue;
          unattended.add(topic);
          if (this.reported.has(topic)) continue;
          this.events.emit('unattended', () => ({ topic, overdueSince: new Date(since) }));
        }
        this.reported = unattended;
        return [...unattended];
      },
    );
  }
}
