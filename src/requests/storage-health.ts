import { clearInterval, setInterval } from 'node:timers';
import type { Clock } from '../core/clock.js';
import { PitstopError } from '../core/errors.js';
import type { PitstopEvents } from '../core/events.js';
import { storageError } from '../storage/storage-error.js';

const STALLED_AFTER = 60_000;
const CHECK_EVERY = 1_000;

/** An action that has been requested and has not succeeded since. */
interface PendingAction {
  /** When the first request since the action's last success began, by `Clock.elapsed`. */
  since: number;
  error?: PitstopError;
  /** When the failure stops counting, by `Clock.elapsed`. Only `failedTemporarily` sets it. */
  forgetAt?: number;
}

/**
 * Tracks how long each action that this process needs from the storage has gone without a success,
 * and emits the events about storage errors, stalls and recovery. Actions are tracked separately,
 * because reads may work while every write fails. The name of an action completes the sentence
 * "Could not ...", as in "claim due messages".
 */
export class StorageHealth {
  private readonly pendingActions = new Map<string, PendingAction>();
  private readonly interval: NodeJS.Timeout;
  private outageSince?: number;
  private hasEmittedStall = false;
  private closed = false;

  constructor(
    private readonly clock: Clock,
    private readonly events: PitstopEvents,
  ) {
    // A request that hangs never calls `failed`, so only a timer can detect it.
    this.interval = setInterval(() => this.findStall(), CHECK_EVERY).unref();
  }

  /** Records that a request for the action has begun. */
  requested(action: string): void {
    if (this.pendingActions.has(action)) return;
    this.pendingActions.set(action, { since: this.clock.elapsed() });
  }

  /** Records that the action has succeeded, or is no longer needed. */
  clear(action: string): void {
    this.pendingActions.delete(action);
    const since = this.outageSince;
    if (since === undefined) return;
    const isAnotherFailing = [...this.pendingActions.values()].some(({ error }) => error);
    if (isAnotherFailing) return;
    this.outageSince = undefined;
    this.hasEmittedStall = false;
    this.events.emit('storageRecovered', () => ({ outage: this.clock.elapsed() - since }));
  }

  /** Records that the action has failed. It stays failed until `clear` is called for it. */
  failed(action: string, thrown: unknown): void {
    this.requested(action);
    const pending = this.pendingActions.get(action)!;
    pending.error = this.emitError(action, thrown);
    this.outageSince ??= pending.since;
    this.findStall();
  }

  /**
   * Like `failed`, for an action that this process may never retry, because another process can
   * make it unnecessary. The failure is forgotten unless it recurs, so one alone causes no stall.
   */
  failedTemporarily(action: string, thrown: unknown): void {
    // First forget an earlier failure whose `forgetAt` has passed, so that it does not add to this
    // one.
    this.findStall();
    this.requested(action);
    this.pendingActions.get(action)!.forgetAt = this.clock.elapsed() + STALLED_AFTER * 0.75;
    this.failed(action, thrown);
  }

  /**
   * Emits `storageError`, and returns the wrapped error. By itself it does not affect health, so it
   * suits an error that does not stop the process's work as a whole.
   */
  emitError(action: string, thrown: unknown): PitstopError {
    const error = storageError(thrown, action);
    // A request that was aborted because Pitstop is closing is not a storage error.
    if (!this.closed) this.events.emit('storageError', () => ({ error }));
    return error;
  }

  /**
   * Emits `parked` for a record that the storage will not write, and that is retried separately.
   */
  emitParked(action: string, { id, topic }: { id: string; topic: string }, thrown: unknown): void {
    const error = storageError(thrown, action);
    this.events.emit('parked', () => ({ id, topic, error }));
  }

  /**
   * Returns the error of an action that has failed or hung for a minute, if there is one. The first
   * call that finds a stall also emits `stalled`.
   */
  findStall(): PitstopError | undefined {
    const now = this.clock.elapsed();
    for (const [action, pending] of this.pendingActions) {
      if (now >= (pending.forgetAt ?? Infinity)) this.clear(action);
      if (!this.pendingActions.has(action) || now - pending.since < STALLED_AFTER) continue;
      pending.error ??= storageError('the storage has not answered.', action);
      const { error } = pending;
      this.outageSince ??= pending.since;
      if (!this.hasEmittedStall) {
        this.hasEmittedStall = true;
        this.events.emit('stalled', () => ({ error, duration: now - pending.since }));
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
