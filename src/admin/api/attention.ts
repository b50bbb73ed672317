import { Inject, Injectable } from '@nestjs/common';
import { PitstopError } from '../../core/errors.js';
import { isDeclared } from '../../core/message/declared-id.js';
import type { Worker } from '../../features/workers/worker-records.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { PitstopStats, StoredMessage } from '../../producer/types.js';
import type { Death } from '../../storage/extension.js';
import type { ApiConcern, ApiSchedulePage, ApiScheduleRow } from './api.types.js';
import { StatsCache } from './stats-cache.js';
import type { PageInput } from './input.js';
import { clip } from './payload.js';
import { iso } from './iso.js';
import { hasWorker, toRow } from './views.js';

/** A topic with a worker is often behind briefly, so it is reported only after this many ms. */
const OVERDUE_FOR = 30_000;
const MAX_FAILING = 20;

/**
 * Finds the problems that need an operator, from the stats, workers, schedules and dead messages.
 */
@Injectable()
export class AttentionService {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
  ) {}

  /** Returns the live workers, or `undefined` if the backend cannot list them. */
  workers(): Promise<Worker[] | undefined> {
    return ifSupported(this.pitstop.workers());
  }

  async concerns(maxAge?: number): Promise<ApiConcern[]> {
    const [stats, workers, undeclared = [], dead] = await Promise.all([
      this.statsCache.stats(maxAge),
      this.workers(),
      ifSupported(this.runtime.maintenance.undeclared.find()),
      ifSupported(this.statsCache.deaths({ maxAge })),
    ]);
    const recent = [...(dead?.value.recent ?? [])].map(([topic, { count, newest }]): ApiConcern => {
      return {
        kind: 'dead',
        topic,
        count,
        error: clip(newest.message),
        at: iso(new Date(newest.at)),
      };
    });
    return [
      ...(dead ? await this.failing(dead.value.occurrences) : []),
      ...undeclared.map((each): ApiConcern => ({ kind: 'undeclared', ...each })),
      ...overdueConcerns(stats.value, workers),
      ...recent,
    ];
  }

  async schedules(input: PageInput): Promise<ApiSchedulePage> {
    const [{ items, cursor }, dead] = await Promise.all([
      this.pitstop.list({ ...input, recurring: true }),
      this.statsCache.deaths({}),
    ]);
    const undeclared = items.some(isDeclared)
      ? await this.runtime.maintenance.undeclared.find()
      : [];
    const rows = items.map(async (stored) => ({
      ...toRow(stored),
      last: await this.lastOutcomeOf(stored, dead.value.occurrences.get(stored.id)),
      undeclared: undeclared.some(({ id }) => id === stored.id),
    }));
    return { items: await Promise.all(rows), cursor };
  }

  /**
   * Returns a concern for each schedule that waits for a retry, or whose latest occurrence is dead.
   */
  private async failing(occurrences: Map<string, Death>): Promise<ApiConcern[]> {
    const [retrying, withDeadOccurrence] = await Promise.all([
      this.pitstop.list({ recurring: true, state: 'retrying', limit: MAX_FAILING }),
      this.runtime.queries.page({
        ids: [...occurrences.keys()].slice(0, MAX_FAILING),
        limit: MAX_FAILING,
      }),
    ]);
    const candidates = new Map(
      [...retrying.items, ...withDeadOccurrence.items].map((each) => [each.id, each]),
    );
    const concerns = [...candidates.values()].map(async (stored): Promise<ApiConcern[]> => {
      const { id, topic } = stored;
      const last = await this.lastOutcomeOf(stored, occurrences.get(id));
      return last?.error == null
        ? []
        : [{ kind: 'failing', id, topic, error: last.error, at: last.at }];
    });
    return (await Promise.all(concerns)).flat();
  }

  private async lastOutcomeOf(
    stored: StoredMessage,
    death: Death | undefined,
  ): Promise<ApiScheduleRow['last']> {
    const { id, lastError, state } = stored;
    if (lastError) {
      return {
        outcome: state === 'dead' ? 'dead' : 'nacked',
        at: iso(lastError.at),
        error: clip(lastError.message),
      };
    }
    if (death && stored.schedule) {
      // The death is the latest outcome only until the schedule has moved past the next occurrence.
      const [, next] = this.pitstop.upcoming({ ...stored, dueAt: new Date(death.at) }, 2);
      const isLatest = !next || next >= stored.dueAt;
      if (isLatest) {
        return { outcome: 'dead', at: iso(new Date(death.at)), error: clip(death.message) };
      }
    }
    const [row] = (await ifSupported(this.pitstop.history({ id, limit: 1 })))?.items ?? [];
    return row
      ? {
          outcome: row.outcome,
          at: iso(row.startedAt),
          error: row.error && clip(row.error.message),
        }
      : null;
  }
}

function overdueConcerns(
  { at, topics }: PitstopStats,
  workers: Worker[] | undefined,
): ApiConcern[] {
  return topics.flatMap(({ topic, overdue: count, oldestOverdueAt, running, paused }) => {
    if (!oldestOverdueAt) return [];
    // A process of 0.1.0 is not listed among the workers, but its running messages reveal it.
    const isUnattended = workers && !hasWorker(topic, workers) && running === 0 && !paused;
    if (!isUnattended && +at - +oldestOverdueAt < OVERDUE_FOR) return [];
    return {
      kind: isUnattended ? 'unattended' : 'overdue',
      topic,
      count,
      since: iso(oldestOverdueAt),
      paused,
    };
  });
}

/**
 * Resolves to `undefined` if the backend lacks the extension or history that `read` needs, so that
 * the rest of the response can still be sent.
 */
function ifSupported<T>(read: Promise<T>): Promise<T | undefined> {
  return read.catch((error) => {
    if (error instanceof PitstopError && error.code === 'PITSTOP_SETUP') return undefined;
    throw error;
  });
}
