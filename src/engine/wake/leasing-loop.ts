import type { SchedulerRegistry } from '@nestjs/schedule';
import { clearInterval, setInterval } from 'node:timers';
import { MAX_TIMER } from '../../core/clock.js';

/** The loop's name in `SchedulerRegistry`. */
export const LEASING_LOOP = 'pitstop:leasing-loop';

/** The safety net: it looks for due messages whether or not anything said that there are some. */
export class LeasingLoop {
  private interval?: NodeJS.Timeout;

  constructor(
    private readonly registry: SchedulerRegistry,
    private readonly period: () => number,
    private readonly tick: () => void,
  ) {}

  /** False also when the host has deleted the interval. */
  get running(): boolean {
    return this.registry.doesExist('interval', LEASING_LOOP);
  }

  /** Each round is a new interval, of a new length, so that replicas do not fall into step. */
  start(): void {
    this.stop();
    const round = () => {
      this.start();
      this.tick();
    };
    this.interval = setInterval(round, Math.min(MAX_TIMER, this.period() * (0.5 + Math.random())));
    this.registry.addInterval(LEASING_LOOP, this.interval);
  }

  stop(): void {
    clearInterval(this.interval);
    if (this.running) this.registry.deleteInterval(LEASING_LOOP);
  }
}
