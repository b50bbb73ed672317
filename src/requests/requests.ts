import type { Clock } from '../core/clock.js';
import { Countdown, type Deadline, type CountdownOptions } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import type { StorageAdapter } from '../storage/adapter.js';
import { StorageHealth } from './storage-health.js';

export type Request<T> = (storage: StorageAdapter, deadline: Deadline) => Promise<T>;

/**
 * Sends requests to the storage, each with a deadline. Every request goes through this class,
 * except those in a session.
 */
export class Requests {
  readonly storageHealth: StorageHealth;
  closed = false;
  private readonly inFlight = new Set<Countdown>();
  private readonly closers: (() => void)[] = [];

  constructor(
    readonly storage: StorageAdapter,
    readonly clock: Clock,
    events: PitstopEvents,
    /** `requestTimeout`, in milliseconds. */
    readonly timeout: number,
  ) {
    this.storageHealth = new StorageHealth(clock, events);
  }

  async send<T>(request: Request<T>, limits?: Partial<CountdownOptions>): Promise<T> {
    if (this.closed) throw closedError();
    const countdown = new Countdown({ length: this.timeout, ...limits });
    this.inFlight.add(countdown);
    try {
      return await countdown.run((deadline) => request(this.storage, deadline));
    } finally {
      this.inFlight.delete(countdown);
    }
  }

  onClose(close: () => void): void {
    this.closers.push(close);
  }

  /**
   * Aborts the requests that are in flight or queued, so that none keeps the process alive or a
   * connection busy.
   */
  close(): void {
    this.closed = true;
    this.storageHealth.close();
    for (const close of this.closers.splice(0)) close();
    for (const countdown of this.inFlight) countdown.abort(closedError());
  }
}

export function closedError(): PitstopError {
  return new PitstopError('PITSTOP_CLOSED', 'Pitstop is closed: the app has shut down.');
}
