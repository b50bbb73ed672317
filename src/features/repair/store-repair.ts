import { Logger } from '@nestjs/common';
import { PitstopError } from '../../core/errors.js';
import type { PitstopEvents } from '../../core/events.js';
import type { Engine } from '../../engine/engine.js';
import type { Requests } from '../../requests/requests.js';

const REPAIR = 'repair the store';
const REPAIRED =
  'The store was dropped, swapped or had lost an index. Its indexes and declared schedules are back.';
const TICK = 1_000;
/** A loss breaks the wake-ups or a request, so a process that listens hears of it at once. */
const CHECK_EVERY = { afterError: 1_000, polling: 5_000, otherwise: 60_000 };

/** Notices a store that was dropped under the running app, and sets it up again. */
export class StoreRepair {
  private interval?: NodeJS.Timeout;
  private unsubscribe?: () => void;
  private checkedAt = performance.now();
  private checking = false;
  private troubled = false;
  private undeclared = false;

  constructor(
    private readonly requests: Requests,
    private readonly engine: Engine,
    private readonly declare: () => Promise<void>,
  ) {}

  start(events: PitstopEvents): void {
    if (!this.requests.storage.supports.repair) return;
    this.unsubscribe = events.on('storageError', () => (this.troubled = true));
    this.interval = setInterval(() => void this.check(), TICK).unref();
  }

  stop(): void {
    clearInterval(this.interval);
    this.interval = undefined;
    this.unsubscribe?.();
  }

  private get period(): number {
    const { state, listeningSince } = this.engine;
    if (this.troubled) return CHECK_EVERY.afterError;
    return state !== 'stopped' && listeningSince > this.checkedAt
      ? CHECK_EVERY.polling
      : CHECK_EVERY.otherwise;
  }

  private async check(): Promise<void> {
    if (this.checking || performance.now() - this.checkedAt < this.period) return;
    const { requests } = this;
    this.checking = true;
    this.checkedAt = performance.now();
    this.troubled = false;
    try {
      // It is not cut short from here, as an index may take long to build.
      const lost = await requests.send((storage, deadline) => storage.repair(deadline), {
        onProgress() {},
      });
      if ((this.undeclared ||= lost) && this.interval) {
        await this.declare();
        this.undeclared = false;
        this.engine.wake({});
        new Logger('Pitstop').warn(REPAIRED);
      }
      requests.storageHealth.settled(REPAIR);
    } catch (error) {
      // An outage is reported by whatever needs the storage in earnest.
      const isRefused = error instanceof PitstopError && error.code === 'PITSTOP_SETUP';
      if (isRefused) requests.storageHealth.failed(REPAIR, error);
      this.troubled = true;
    }
    this.checking = false;
  }
}
