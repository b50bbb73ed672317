import type { Timer } from '../../core/clock.js';
import { backoff } from '../../core/retry.js';
import type { WakeUp } from '../../storage/storage.js';
import type { Shared } from '../shared.js';

const REOPEN = { delay: 250, maxDelay: 30_000 };
/** This many messages with no lull between them are a backlog. */
const BACKLOG = 200;
const REST = 1_000;

/** Keeps the storage's wake-ups coming, except in a backlog, where they only slow the database. */
export class WakeUps {
  /** Whether the storage is known to push them. */
  working = false;
  /** By `performance.now`: when they began to come with no break. */
  since = Infinity;
  private controller?: AbortController;
  private timer?: Timer;
  private failures = 0;
  private streak = 0;

  constructor(
    private readonly shared: Shared,
    private readonly onBreak: () => void,
  ) {}

  get resting(): boolean {
    return this.working && !this.controller;
  }

  open(): void {
    this.close();
    const { eventBus, clock, requests } = this.shared;
    if (!requests.storage.supports.watch) return;
    const { signal } = (this.controller = new AbortController());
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
      this.timer = clock.after(backoff(REOPEN, ++this.failures), () => this.open());
      requests.storageHealth.report('listen for wake-ups', error);
      this.onBreak();
    });
  }

  close(): void {
    this.timer?.cancel();
    this.controller?.abort();
    this.controller = undefined;
    this.streak = 0;
    this.since = Infinity;
  }

  claimed(count: number): void {
    this.streak += count;
    if (!this.working || (this.streak < BACKLOG && !this.resting)) return;
    this.close();
    this.timer = this.shared.clock.after(REST, () => this.open());
  }

  /** Nothing is due. */
  lull(): void {
    this.streak = 0;
    if (this.resting) this.open();
  }
}
