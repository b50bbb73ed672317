import { clearInterval, setInterval } from 'node:timers';
import type { Clock } from '../core/clock.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { storageError } from '../storage/storage-error.js';

const STALLED_AFTER = 60_000;
const CHECK_EVERY = 1_000;

interface Wait {
  /** By `Clock.elapsed`: when the first request began that no success has followed. */
  since: number;
  error?: PitstopError;
  forgetAt?: number;
}

/**
 * Knows, for each action that this process needs of the storage, how long it has gone without a
 * success. Actions are kept apart, as reads may work while no write does. An action is named as it
 * completes "Could not".
 */
export class StorageHealth {
  private readonly waits = new Map<string, Wait>();
  private readonly interval: NodeJS.Timeout;
  private outageSince?: number;
  private announced = false;
  private closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
  ) {
    // A request that hangs sends no news.
    this.interval = setInterval(() => this.stall(), CHECK_EVERY).unref();
  }

  asked(action: string): void {
    if (!this.waits.has(action)) this.waits.set(action, { since: this.clock.elapsed() });
  }

  /** The action has worked, or is no longer needed. */
  settled(action: string): void {
    this.waits.delete(action);
    const since = this.outageSince;
    if (since === undefined || [...this.waits.values()].some(({ error }) => error)) return;
    this.outageSince = undefined;
    this.announced = false;
    this.events.emit('storageRecovered', () => ({ outage: this.clock.elapsed() - since }));
  }

  failed(action: string, thrown: unknown): void {
    this.asked(action);
    const wait = this.waits.get(action)!;
    wait.error = this.report(action, thrown);
    this.outageSince ??= wait.since;
    this.stall();
  }

  /** As `failed`, for an action that another process may make needless: it counts while it recurs. */
  faltered(action: string, thrown: unknown): void {
    // An earlier failure that is to be forgotten by now must not count towards this one.
    this.stall();
    this.asked(action);
    this.waits.get(action)!.forgetAt = this.clock.elapsed() + STALLED_AFTER * 0.75;
    this.failed(action, thrown);
  }

  /** Tells of an error that does not stop the process's work as a whole. */
  report(action: string, thrown: unknown): PitstopError {
    const error = storageError(thrown, action);
    // What closing cuts short has not failed.
    if (!this.closed) this.events.emit('storageError', () => ({ error }));
    return error;
  }

  /** Tells of one record that the storage will not write, and that waits apart from the others. */
  parked(action: string, { id, topic }: { id: string; topic: string }, thrown: unknown): void {
    const error = storageError(thrown, action);
    this.events.emit('parked', () => ({ id, topic, error }));
  }

  /** The cause, if an action has failed or hung for a minute. The first to ask sends the event. */
  stall(): PitstopError | undefined {
    const now = this.clock.elapsed();
    for (const [action, wait] of this.waits) {
      if (now >= (wait.forgetAt ?? Infinity)) this.settled(action);
      if (!this.waits.has(action) || now - wait.since < STALLED_AFTER) continue;
      const error = (wait.error ??= storageError('the storage has not answered.', action));
      this.outageSince ??= wait.since;
      if (!this.announced) {
        this.announced = true;
        this.events.emit('stalled', () => ({ error, duration: now - wait.since }));
      }
      return error;
    }
    return undefined;
  }

  close(): void {
    this.closed = true;
    clearInterval(this.interval);
  }
}
