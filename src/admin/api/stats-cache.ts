import { Inject, Injectable } from '@nestjs/common';
import { parseTopic } from '../../core/message/topic.js';
import { readTrend, type TrendStep } from '../../features/history/trend.js';
import type { Stranded } from '../../features/reclaim/reclaim.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { ForecastStep, PitstopStats, TopicStats } from '../../producer/types.js';
import type { ForecastRange } from './api.types.js';
import { DeadMessages, type DeadSummary } from './dead.js';
import { ifSupported } from './if-supported.js';
import type { DeadGroupsInput, ForecastInput, TrendInput } from './input.js';
import { readPausedKeys, type PausedKeys } from './paused-keys.js';
import { CachedScan, type Aged } from './scan.js';

const MINUTE = 60_000;

export const RANGES: Record<ForecastRange, { step: number; steps: number }> = {
  hour: { step: MINUTE, steps: 60 },
  day: { step: 30 * MINUTE, steps: 48 },
  month: { step: 24 * 60 * MINUTE, steps: 30 },
};

/** The cache is bounded, because a request can name any topic. */
const MAX_SCANS = 100;

/** Caches the counts and the data of the charts, because each of them needs a scan of an index. */
@Injectable()
export class StatsCache {
  private readonly scans = new Map<string, CachedScan<unknown>>();
  private readonly explanations = new WeakMap<TopicStats, Map<string, unknown>>();

  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(DeadMessages) private readonly dead: DeadMessages,
  ) {}

  stats(maxAge?: number): Promise<Aged<PitstopStats & { pastTopics: string[] }>> {
    return this.read('stats', maxAge, async () => {
      const stats = await this.pitstop.stats();
      const kept = await this.runtime.callLimiter.use(
        'read',
        'list the topics of history',
        async (storage, _, deadline) => storage.history?.topics(deadline),
      );
      const stored = new Set(stats.topics.map(({ topic }) => topic));
      return { ...stats, pastTopics: (kept ?? []).filter((topic) => !stored.has(topic)).sort() };
    });
  }

  forecast({ range, topic, maxAge }: ForecastInput): Promise<Aged<ForecastStep[]>> {
    const options = { ...RANGES[range], ...(topic ? { topic } : {}) };
    return this.read(`forecast:${range}:${topic ?? ''}`, maxAge, () =>
      this.pitstop.forecast(options),
    );
  }

  trend({ range, topic, maxAge }: TrendInput): Promise<Aged<TrendStep[]>> {
    const options = { ...RANGES[range], topic: parseTopic(topic) };
    const { callLimiter } = this.runtime;
    return this.read(`trend:${range}:${topic}`, maxAge, () => readTrend(callLimiter, options));
  }

  deaths({ topic, search, maxAge }: DeadGroupsInput): Promise<Aged<DeadSummary>> {
    const key = `deaths:${JSON.stringify([topic, search])}`;
    return this.read(key, maxAge, () => this.dead.summarise({ topic, search }));
  }

  /** Returns the messages that gone workers hold, or none if the backend cannot list workers. */
  async stranded(maxAge?: number): Promise<Stranded[]> {
    const find = () => ifSupported(this.runtime.reclaimer.findStranded());
    return (await this.read('stranded', maxAge, find)).value ?? [];
  }

  async pausedKeys(maxAge?: number): Promise<PausedKeys> {
    const read = () =>
      this.runtime.callLimiter.use('read', 'list the paused keys', (storage, _, deadline) =>
        readPausedKeys(storage, deadline),
      );
    return (await this.read('paused-keys', maxAge, read)).value;
  }

  /** Caches a read that explains a topic's counts, for as long as those counts are cached. */
  async alongside<T>(counts: TopicStats, name: string, read: () => Promise<T>): Promise<T> {
    const reads = this.explanations.get(counts) ?? new Map<string, unknown>();
    this.explanations.set(counts, reads);
    if (!reads.has(name)) reads.set(name, await read());
    return reads.get(name) as T;
  }

  /**
   * Awaits an operator's change and then invalidates the cache, even if the change failed halfway.
   */
  async after<T>(change: Promise<T>): Promise<T> {
    try {
      return await change;
    } finally {
      for (const scan of this.scans.values()) scan.outdate();
    }
  }

  private read<T>(
    key: string,
    maxAge: number | undefined,
    read: () => Promise<T>,
  ): Promise<Aged<T>> {
    const scan = (this.scans.get(key) as CachedScan<T> | undefined) ?? new CachedScan(read);
    // A map keeps its keys in order of insertion, so the first is the least recently read.
    this.scans.delete(key);
    this.scans.set(key, scan);
    const [oldest = key] = this.scans.keys();
    if (this.scans.size > MAX_SCANS) this.scans.delete(oldest);
    return scan.read(maxAge);
  }
}
