import { Logger } from '@nestjs/common';
import { PitstopError } from '../../core/errors.js';
import type { PitstopEvents } from '../../core/events.js';
import type { Engine } from '../../engine/engine.js';
import type { Requests } from '../../requests/requests.js';

const REPAIR = 'repair the store';
const REPAIRED =
  'The store was dropped, swapped or had lost an index. Its indexes and declared schedules are back.';
const TICK = 1_000;
/**
 * The time between two checks. Dropping the store interrupts the wake-ups or fails a request, so a
 * process whose wake-ups have been working since its last check can check rarely.
 */
const CHECK_EVERY = { afterError: 1_000, polling: 5_000, otherwise: 60_000 };

/**
 * Detects that the store was dropped while the app is running, and restores its indexes and
 * declared schedules.
 */
export class StoreRepair {
  private interval?: NodeJS.Timeout;
  private unsubscribe?: () => void;
  private checkedAt = performance.now();
  private checking = false;
  private hasSeenError = false;
  private mustRedeclare = false;

  constructor(
    private readonly requests: Requests,
    private readonly engine: Engine,
    private readonly declare: () => Promise<void>,
  ) {}

  start(events: PitstopEvents): void {
    if (!this.requests.storage.supports.repair) return;
    this.unsubscribe = events.on('storageError', () => {
      this.hasSeenError = true;
    });
    this.interval = setInterval(() => {
      void this.check();
    }, TICK).unref();
  }

  stop(): void {
    clearInterval(this.interval);
    this.interval = undefined;
    this.unsubscribe?.();
  }

  private get period(): number {
    const { state, listeningSince } = this.engine;
    if (this.hasSeenError) return CHECK_EVERY.afterError;
    return state !== 'stopped' && listeningSince > this.checkedAt
      ? CHECK_EVERY.polling
      : CHECK_EVERY.otherwise;
  }

  private async check(): Promise<void> {
    if (this.checking || performance.now() - this.checkedAt < this.period) return;
    const { requests } = this;
    this.checking = true;
    this.checkedAt = performance.now();
    this.hasSeenError = false;
    try {
      // With `onProgress`, only the backend can time this out. An index may take long to build.
      const wasRepaired = await requests.send((storage, deadline) => storage.repair(deadline), {
        onProgress() {},
      });
      if (wasRepaired) this.mustRedeclare = true;
      const isStarted = this.interval !== undefined;
      if (this.mustRedeclare && isStarted) {
        await this.declare();
        this.mustRedeclare = false;
        this.engine.wake({});
        new Logger('Pitstop').warn(REPAIRED);
      }
      requests.storageHealth.clear(REPAIR);
    } catch (error) {
      // Only a setup error is reported here. The requests that store and deliver report an outage.
      const isRefused = error instanceof PitstopError && error.code === 'PITSTOP_SETUP';
      if (isRefused) requests.storageHealth.failed(REPAIR, error);
      this.hasSeenError = true;
    }
    this.checking = false;
  }
}
