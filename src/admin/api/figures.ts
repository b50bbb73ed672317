import { Inject, Injectable } from '@nestjs/common';
import { PitstopService } from '../../pitstop.service.js';
import type { ForecastStep, PitstopStats } from '../../producer/types.js';
import type { ForecastRange } from './api.types.js';
import type { ForecastInput } from './input.js';
import { Scan, type Aged } from './scan.js';

const MINUTE = 60_000;

export const RANGES: Record<ForecastRange, { step: number; steps: number }> = {
  hour: { step: MINUTE, steps: 60 },
  day: { step: 30 * MINUTE, steps: 48 },
  month: { step: 24 * 60 * MINUTE, steps: 30 },
};

/** A request can name any topic, so only so many forecasts are kept. */
const MAX_FORECASTS = 100;

/** The counts and forecasts, each of which scans an index. */
@Injectable()
export class Figures {
  private readonly counts = new Scan(() => this.pitstop.stats());
  private readonly forecasts = new Map<string, Scan<ForecastStep[]>>();

  constructor(@Inject(PitstopService) private readonly pitstop: PitstopService) {}

  stats(maxAge?: number): Promise<Aged<PitstopStats>> {
    return this.counts.read(maxAge);
  }

  forecast({ range, topic, maxAge }: ForecastInput): Promise<Aged<ForecastStep[]>> {
    const key = `${range}:${topic ?? ''}`;
    const options = { ...RANGES[range], ...(topic ? { topic } : {}) };
    const scan = this.forecasts.get(key) ?? new Scan(() => this.pitstop.forecast(options));

    // A map keeps its keys in order of insertion, so the first is the least recently read.
    this.forecasts.delete(key);
    this.forecasts.set(key, scan);
    const [oldest = key] = this.forecasts.keys();
    if (this.forecasts.size > MAX_FORECASTS) this.forecasts.delete(oldest);
    return scan.read(maxAge);
  }

  /** Awaits an operator's change, so that the next figures show it, even if it failed halfway. */
  async after<T>(change: Promise<T>): Promise<T> {
    try {
      return await change;
    } finally {
      for (const scan of [this.counts, ...this.forecasts.values()]) scan.outdate();
    }
  }
}
