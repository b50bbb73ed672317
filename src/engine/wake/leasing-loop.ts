import type { SchedulerRegistry } from '@nestjs/schedule';
import { clearInterval, setInterval } from 'node:timers';
import { MAX_TIMER } from '../../core/clock.js';

/** The loop's name in `SchedulerRegistry`. */
export const LEASING_LOOP = 'pitstop:leasing-loop';

/**
 * The timer that looks for due messages periodically, in case a wake-up is lost or the storage
 * sends none.
 */
export class LeasingLoop {
  private interval?: NodeJS.Timeout;

  constructor(
    private readonly registry: SchedulerRegistry,
    private readonly period: () => number,
    private readonly onRound: () => void,
    /**
     * In a worker with no server of its own, only this timer keeps the process from exiting. But a
     * test that fails before it closes its app must be able to exit.
     */
    private readonly keepsProcessAlive: boolean,
  ) {}

  /** Whether the loop is running. It is also false if the app has deleted it from the registry. */
  get running(): boolean {
    return this.registry.doesExist('interval', LEASING_LOOP);
  }

  /**
   * Starts or restarts the loop. Each round gets a new interval of a random length, so that
   * replicas do not all poll at the same time.
   */
  start(): void {
    this.stop();
    const round = () => {
      this.start();
      this.onRound();
    };
    this.interval = setInterval(round, Math.min(MAX_TIMER, this.period() * (0.5 + Math.random())));
    if (!this.keepsProcessAlive) this.interval.unref();
    this.registry.addInterval(LEASING_LOOP, this.interval);
  }

  stop(): void {
    clearInterval(this.interval);
    if (this.running) this.registry.deleteInterval(LEASING_LOOP);
  }
}
