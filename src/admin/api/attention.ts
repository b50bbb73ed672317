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
import { Figures } from './figures.js';
import type { PageInput } from './input.js';
import { clip } from './payload.js';
import { iso, isTaken, toRow } from './views.js';

/** A topic that a worker takes is often behind for a moment. */
const OVERDUE_FOR = 30_000;
const MAX_FAILING = 20;

/** Judges what is wrong, from all that the other routes give. */
@Injectable()
export class Attention {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(Figures) private readonly figures: Figures,
  ) {}

  /** Gives nothing on a backend that cannot list them. */
  workers(): Promise<Worker[] | undefined> {
    return ifOffered(this.pitstop.workers());
  }

  async concerns(maxAge?: number): Promise<ApiConcern[]> {
    const [stats, workers, undeclared = [], dead] = await Promise.all([
      this.figures.stats(maxAge),
      this.workers(),
      ifOffered(this.runtime.maintenance.undeclared.find()),
      ifOffered(this.figures.deaths({ maxAge })),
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
      ...lateOf(stats.value, workers),
      ...recent,
    ];
  }

  async schedules(input: PageInput): Promise<ApiSchedulePage> {
    const [{ items, cursor }, dead] = await Promise.all([
      this.pitstop.list({ ...input, recurring: true }),
      this.figures.deaths({}),
    ]);
    const undeclared = items.some(isDeclared)
      ? await this.runtime.maintenance.undeclared.find()
      : [];
    const rows = items.map(async (stored) => ({
      ...toRow(stored),
      last: await this.lastOf(stored, dead.value.occurrences.get(stored.id)),
      undeclared: undeclared.some(({ id }) => id === stored.id),
    }));
    return { items: await Promise.all(rows), cursor };
  }

  /** The schedules that wait for a retry, and those whose latest occurrence is dead. */
  private async failing(occurrences: Map<string, Death>): Promise<ApiConcern[]> {
    const [retrying, bereft] = await Promise.all([
      this.pitstop.list({ recurring: true, state: 'retrying', limit: MAX_FAILING }),
      this.runtime.queries.page({
        ids: [...occurrences.keys()].slice(0, MAX_FAILING),
        limit: MAX_FAILING,
      }),
    ]);
    const suspects = new Map([...retrying.items, ...bereft.items].map((each) => [each.id, each]));
    const concerns = [...suspects.values()].map(async (stored): Promise<ApiConcern[]> => {
      const { id, topic } = stored;
      const last = await this.lastOf(stored, occurrences.get(id));
      return last?.error == null
        ? []
        : [{ kind: 'failing', id, topic, error: last.error, at: last.at }];
    });
    return (await Promise.all(concerns)).flat();
  }

  private async lastOf(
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
      // Once the occurrence after the death has been passed, that death is not the latest outcome.
      const [, next] = this.pitstop.upcoming({ ...stored, dueAt: new Date(death.at) }, 2);
      const isLatest = !next || next >= stored.dueAt;
      if (isLatest)
        return { outcome: 'dead', at: iso(new Date(death.at)), error: clip(death.message) };
    }
    const [row] = (await ifOffered(this.pitstop.history({ id, limit: 1 })))?.items ?? [];
    return row
      ? {
          outcome: row.outcome,
          at: iso(row.startedAt),
          error: row.error && clip(row.error.message),
        }
      : null;
  }
}

function lateOf({ at, topics }: PitstopStats, workers: Worker[] | undefined): ApiConcern[] {
  return topics.flatMap(({ topic, overdue: count, oldestOverdueAt, running, paused }) => {
    if (!oldestOverdueAt) return [];
    // A process of the first release is not among the workers, but shows by what it runs.
    const isUnattended = workers && !isTaken(topic, workers) && running === 0 && !paused;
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

/** The rest of an answer is worth having on a backend that lacks the extension or history. */
function ifOffered<T>(read: Promise<T>): Promise<T | undefined> {
  return read.catch((error) => {
    if (error instanceof PitstopError && error.code === 'PITSTOP_SETUP') return undefined;
    throw error;
  });
}
