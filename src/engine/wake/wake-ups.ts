import type { Clock, Timer } from '../../core/clock.js';
import { backoff } from '../../core/retry.js';
import type { PitstopStorage, WakeUp } from '../../storage/storage.js';

const REOPEN = { delay: 250, maxDelay: 30_000 };
/** This many messages with no lull between them are a backlog. */
const BACKLOG = 200;
const REST = 1_000;

export interface WakeUpHooks {
  wake: (wakeUp: WakeUp) => void;
  failed: (error: unknown) => void;
}

/** Keeps the storage's wake-ups coming, except in a backlog, where they only slow the database. */
export class WakeUps {
  /** Whether the storage is known to push them. */
  working = false;
  private controller?: AbortController;
  private timer?: Timer;
  private failures = 0;
  private streak = 0;

  constructor(
    private readonly storage: PitstopStorage,
    private readonly clock: Clock,
    private readonly hooks: WakeUpHooks,
  ) {}

  get resting(): boolean {
    return this.working && !this.controller;
  }

  open(): void {
    this.close();
    if (!this.storage.watch) return;
    const { signal } = (this.controller = new AbortController());
    const openedAt = this.clock.elapsed();
    const wake = (wakeUp: WakeUp) => {
      if (signal.aborted) return;
      this.working = true;
      this.hooks.wake(wakeUp);
    };
    const ended = () => {
      if (!signal.aborted) this.working = false;
    };
    this.storage.watch(wake, signal).then(ended, (error) => {
      if (signal.aborted) return;
      ended();
      if (this.clock.elapsed() - openedAt > REOPEN.maxDelay) this.failures = 0;
      this.timer = this.clock.after(backoff(REOPEN, ++this.failures), () => this.open());
      this.hooks.failed(error);
    });
  }

  close(): void {
    this.timer?.cancel();
    this.controller?.abort();
    this.controller = undefined;
    this.streak = 0;
  }

  claimed(count: number): void {
    this.streak += count;
    if (!this.working || (this.streak < BACKLOG && !this.resting)) return;
    this.close();
    this.timer = this.clock.after(REST, () => this.open());
  }

  /** Nothing is due. */
  lull(): void {
    this.streak = 0;
    if (this.resting) this.open();
  }
}
