import type { Timer } from '../../core/clock.js';
import { backoff } from '../../core/retry.js';
import type { WakeUp } from '../../storage/storage.js';
import type { Shared } from '../shared.js';

const REOPEN = { delay: 250, maxDelay: 30_000 };
/** A backlog is this many messages claimed with no idle moment between them. */
const BACKLOG = 200;
/** In a backlog, wake-ups stay off until this many milliseconds after the latest claim. */
const SUSPEND_FOR = 1_000;

/**
 * Subscribes to the storage's wake-ups, and subscribes again after an error. It suspends them
 * during a backlog, when claims follow each other anyway and wake-ups only slow the database.
 */
export class WakeUps {
  /** Whether the storage is known to send wake-ups. It stays true while they are suspended. */
  working = false;
  /** Since when wake-ups have been received without a break, by `performance.now`. */
  since = Infinity;
  private controller?: AbortController;
  private timer?: Timer;
  private failures = 0;
  private claimedSinceIdle = 0;
  private isPaused = false;

  constructor(
    private readonly shared: Shared,
    private readonly onBreak: () => void,
  ) {}

  get isSuspended(): boolean {
    return this.working && !this.controller && !this.isPaused;
  }

  open(): void {
    this.close();
    const { eventBus, clock, requests } = this.shared;
    if (!requests.storage.supports.watch) return;
    this.controller = new AbortController();
    const { signal } = this.controller;
    const openedAt = clock.elapsed();
    const wake = (wakeUp: WakeUp) => {
      if (signal.aborted) return;
      this.working = true;
      if (this.since === Infinity) this.since = performance.now();
      eventBus.emit('due', wakeUp);
    };
    const ended = () => {
      if (signal.aborted) return;
      this.working = false;
      this.since = Infinity;
    };
    requests.storage.watch(wake, signal, requests.timeout).then(ended, (error) => {
      if (signal.aborted) return;
      ended();
      if (clock.elapsed() - openedAt > REOPEN.maxDelay) this.failures = 0;
      this.failures++;
      this.timer = clock.after(backoff(REOPEN, this.failures), () => this.open());
      requests.storageHealth.emitError('listen for wake-ups', error);
      this.onBreak();
    });
  }

  close(): void {
    this.timer?.cancel();
    this.controller?.abort();
    this.controller = undefined;
    this.claimedSinceIdle = 0;
    this.since = Infinity;
    this.isPaused = false;
  }

  /**
   * Stops listening until `open`, while another process listens. That is no break for
   * `since`, because this process listens again if the store is dropped.
   */
  pause(): void {
    const { since } = this;
    this.close();
    this.since = since;
    this.isPaused = true;
  }

  /** Counts the records that a claim has found, and suspends wake-ups if they make a backlog. */
  claimed(count: number): void {
    if (this.isPaused) return;
    this.claimedSinceIdle += count;
    if (!this.working || (this.claimedSinceIdle < BACKLOG && !this.isSuspended)) return;
    this.close();
    this.timer = this.shared.clock.after(SUSPEND_FOR, () => this.open());
  }

  /** Called when nothing is due. The backlog is over, so suspended wake-ups resume. */
  onIdle(): void {
    this.claimedSinceIdle = 0;
    if (this.isSuspended) this.open();
  }
}
