import { performance } from 'node:perf_hooks';
import { clearTimeout, setTimeout } from 'node:timers';
import type { Requests } from '../../requests/requests.js';
import type { WakeUp } from '../../storage/storage.js';

/** How long the wake-ups stay on after the last call of `result`, as another often follows. */
const LINGER = 10_000;
/** How long after a break the wake-ups are tried again. Polling covers that time. */
const REOPEN_AFTER = 5_000;

/**
 * Listens to the storage's wake-ups while calls of `result` wait. The engine's own listening
 * would not do, because a process that waits may deliver nothing.
 */
export class ResultWakeUps {
  private controller?: AbortController;
  private timer?: NodeJS.Timeout;
  private endedAt = -Infinity;

  constructor(
    private readonly requests: Requests,
    private readonly onWakeUp: (wakeUp: WakeUp) => void,
  ) {}

  open(): void {
    const { storage, timeout } = this.requests;
    clearTimeout(this.timer);
    const mayOpen = storage.supports.watch && performance.now() - this.endedAt >= REOPEN_AFTER;
    if (this.controller || !mayOpen) return;
    const controller = new AbortController();
    this.controller = controller;
    const ended = () => {
      if (this.controller !== controller) return;
      this.controller = undefined;
      this.endedAt = performance.now();
    };
    storage.watch(this.onWakeUp, controller.signal, timeout).then(ended, ended);
  }

  closeSoon(): void {
    clearTimeout(this.timer);
    if (this.controller) this.timer = setTimeout(() => this.close(), LINGER).unref();
  }

  close(): void {
    clearTimeout(this.timer);
    this.controller?.abort();
    this.controller = undefined;
  }
}
