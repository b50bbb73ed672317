import { Inject, Injectable } from '@nestjs/common';
import type { Stranded } from '../../features/reclaim/reclaim.js';
import type { TopicSubscription } from '../../features/subscribers/undeclared-subscriptions.js';
import { handles } from '../../features/waits/attended-topics.js';
import type { Worker } from '../../features/workers/worker-records.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { TopicStats } from '../../producer/types.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { ApiConcern } from './api.types.js';
import { RECENT_FOR, type DeadSummary } from './dead.js';
import { ifSupported } from './if-supported.js';
import { iso } from './iso.js';
import { clip } from './payload.js';
import { Schedules } from './schedules.js';
import { StatsCache } from './stats-cache.js';
import { findStepRetries } from './step-retries.js';
import { strandedIn, toGoneWorker } from './views.js';

/** A topic with a worker is often behind briefly, so it is reported only after this many ms. */
const OVERDUE_FOR = 30_000;
/** How many of a topic's dead messages are read, if the scan of the newest has not reached them. */
const DEAD_SAMPLE = 100;

/**
 * How much one message counts in the order of the concerns. What will not mend by itself counts
 * most, and what an operator has paused counts least.
 */
const WEIGHTS = {
  gone: 10,
  dead: 10,
  failing: 10,
  unattended: 3,
  retrying: 2,
  stepRetrying: 2,
  overdue: 1,
};
const PAUSED_WEIGHT = 0.01;

/** What is known of the whole store while one topic is examined. */
interface Situation {
  countedAt: Date;
  /** It is `undefined` if the backend cannot list them. */
  workers: Worker[] | undefined;
  stranded: Stranded[];
  subscriptions: TopicSubscription[];
}

/**
 * Finds the problems that need an operator, from the stats, workers, schedules and dead messages.
 */
@Injectable()
export class AttentionService {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Schedules) private readonly schedules: Schedules,
  ) {}

  /** Returns the concerns, the worst first. */
  async concerns(maxAge?: number): Promise<ApiConcern[]> {
    const [{ value: stats }, workers, stranded, undeclared = [], dead, subscriptions = []] =
      await Promise.all([
        this.statsCache.stats(maxAge),
        ifSupported(this.pitstop.workers()),
        this.statsCache.stranded(maxAge),
        ifSupported(this.runtime.maintenance.undeclared.find()),
        ifSupported(this.statsCache.deaths({ maxAge })),
        ifSupported(this.pitstop.subscriptions()),
      ]);
    const situation = { countedAt: stats.at, workers, stranded, subscriptions };
    const failing = dead ? await this.schedules.failing(dead.value.occurrences) : [];
    const ofTopics = await mapInParallel(stats.topics, async (counts) => [
      await this.lateness(counts, situation),
      await this.retries(counts, failing),
      await this.stepRetries(counts),
      dead && (await this.newDead(counts, dead.value)),
    ]);
    const concerns: ApiConcern[] = [
      ...stranded.map(toGoneWorker).map((gone) => {
        return { kind: 'gone' as const, topic: gone.topics[0]!, ...gone };
      }),
      ...failing,
      ...ofTopics.flat().filter((concern) => concern !== undefined),
      ...undeclared.map((each) => ({ kind: 'undeclared' as const, ...each })),
      ...subscriptions
        .filter(({ isDeclared }) => !isDeclared)
        .map(({ topic, subscriber, copyTopic }) => {
          return { kind: 'undeclared' as const, id: copyTopic, topic, subscriber };
        }),
    ];
    return concerns.sort((a, b) => severityOf(b) - severityOf(a));
  }

  private async lateness(
    counts: TopicStats,
    { countedAt, workers, stranded, subscriptions }: Situation,
  ): Promise<ApiConcern | undefined> {
    const { topic, overdue: count, oldestOverdueAt, running, paused } = counts;
    if (!oldestOverdueAt) return undefined;
    // A process of 0.1.0 is not listed among the workers, but its running messages reveal it.
    const isIdle = running <= strandedIn(topic, stranded);
    const hasCopies = subscriptions.some(({ copyTopic }) => copyTopic === topic);
    const hasNoWorker = workers?.every((worker) => !handles(worker, topic, hasCopies));
    const isUnattended = hasNoWorker && isIdle && !paused;
    const late = { topic, count, since: iso(oldestOverdueAt), paused };
    if (isUnattended) return { kind: 'unattended', ...late, waitsFor: ['worker'] };
    if (+countedAt - +oldestOverdueAt < OVERDUE_FOR) return undefined;

    const oldest = await this.statsCache.alongside(counts, 'oldest', async () => {
      const [first] = (await this.pitstop.list({ topic, state: 'scheduled', limit: 1 })).items;
      return first && (await this.pitstop.get(first.id))?.waitsFor;
    });
    // If the oldest message is inside the `wait` of its batch, so are all the later ones.
    if (oldest?.length === 1 && oldest[0] === 'batch') return undefined;
    return { kind: 'overdue', ...late, waitsFor: oldest ?? [] };
  }

  private async retries(
    counts: TopicStats,
    failing: ApiConcern[],
  ): Promise<ApiConcern | undefined> {
    const { topic, retrying: count = 0 } = counts;
    if (count === 0) return undefined;
    const example = await this.statsCache.alongside(counts, 'retrying', async () => {
      const page = await ifSupported(this.pitstop.list({ topic, state: 'retrying', limit: 1 }));
      const [first] = page?.items ?? [];
      return first && { id: first.id, error: clip(first.lastError?.message ?? '') };
    });
    // A schedule that is the only one to retry already has a concern of its own.
    const isShown = failing.some((each) => 'id' in each && each.id === example?.id);
    if (count === 1 && isShown) return undefined;
    return { kind: 'retrying', topic, count, error: example?.error ?? '' };
  }

  private async stepRetries(counts: TopicStats): Promise<ApiConcern | undefined> {
    if (counts.scheduled === 0) return undefined;
    return this.statsCache.alongside(counts, 'steps', () =>
      this.runtime.callLimiter.use('read', 'find failing steps', (storage, now, deadline) =>
        findStepRetries(storage, counts.topic, now, deadline),
      ),
    );
  }

  private async newDead(counts: TopicStats, dead: DeadSummary): Promise<ApiConcern | undefined> {
    const { topic } = counts;
    const { count, newest } = dead.recent.get(topic) ?? (await this.olderDead(counts, dead)) ?? {};
    if (!count || !newest) return undefined;
    return {
      kind: 'dead',
      topic,
      count,
      error: clip(newest.message),
      at: iso(new Date(newest.at)),
      ...(dead.hasMoreRecent && count < counts.dead && { partial: true }),
    };
  }

  /** Keeps a flood of deaths in one topic from hiding the earlier ones of another. */
  private async olderDead(counts: TopicStats, { hasMoreRecent }: DeadSummary) {
    if (!hasMoreRecent || counts.dead === 0) return undefined;
    return this.statsCache.alongside(counts, 'dead', async () => {
      const query = { topic: counts.topic, state: 'dead', limit: DEAD_SAMPLE } as const;
      const since = +this.pitstop.now() - RECENT_FOR;
      const errors = (await this.pitstop.list(query)).items
        .flatMap(({ lastError }) => (lastError && +lastError.at > since ? lastError : []))
        .sort((a, b) => +b.at - +a.at);
      return { count: errors.length, newest: errors[0] };
    });
  }
}

function severityOf(concern: ApiConcern): number {
  if (concern.kind === 'undeclared') return 0;
  const weight = 'paused' in concern && concern.paused ? PAUSED_WEIGHT : WEIGHTS[concern.kind];
  return weight * ('count' in concern ? concern.count : 1);
}
