import { Inject, Injectable } from '@nestjs/common';
import { isDeclared } from '../../core/message/declared-id.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { PitstopService } from '../../pitstop.service.js';
import type { StoredMessage } from '../../producer/types.js';
import type { Death } from '../../storage/extension.js';
import type { ApiConcern, ApiSchedulePage, ApiScheduleRow, WaitReason } from './api.types.js';
import { ifSupported } from './if-supported.js';
import type { PageInput } from './input.js';
import { iso } from './iso.js';
import { Lists } from './lists.js';
import { clip } from './payload.js';
import { Redactor } from './redactor.js';
import { StatsCache } from './stats-cache.js';
import { toRow } from './views.js';

/** At most this many retrying schedules, and this many with a dead occurrence, are examined. */
const MAX_FAILING = 50;

/** Lists the schedules with their latest outcomes, and finds those that are failing. */
@Injectable()
export class Schedules {
  constructor(
    @Inject(PitstopService) private readonly pitstop: PitstopService,
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(StatsCache) private readonly statsCache: StatsCache,
    @Inject(Lists) private readonly lists: Lists,
    @Inject(Redactor) private readonly redactor: Redactor,
  ) {}

  async page(input: PageInput): Promise<ApiSchedulePage> {
    const [{ items, cursor }, dead] = await Promise.all([
      this.lists.messages({ ...input, recurring: true }),
      this.statsCache.deaths({}),
    ]);
    const [undeclared, waits] = await Promise.all([
      items.some(isDeclared) ? this.runtime.maintenance.undeclared.find() : [],
      this.waitsOf(items.map(({ id }) => id)),
    ]);
    const rows = items.map(async (stored) => ({
      ...toRow(stored, this.redactor),
      last: await this.lastOutcomeOf(stored, dead.value.occurrences.get(stored.id)),
      undeclared: undeclared.some(({ id }) => id === stored.id),
      waitsFor: waits.get(stored.id) ?? [],
    }));
    return { items: await Promise.all(rows), cursor };
  }

  /** Returns a concern for each schedule that awaits a retry, or whose latest occurrence died. */
  async failing(occurrences: Map<string, Death>): Promise<ApiConcern[]> {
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

  private waitsOf(ids: string[]): Promise<Map<string, WaitReason[]>> {
    const { callLimiter, inspector } = this.runtime;
    return callLimiter.use('read', 'read the schedules', async (storage, now, deadline) => {
      if (ids.length === 0) return new Map<string, WaitReason[]>();
      const query = { ids, state: 'scheduled', limit: ids.length } as const;
      const records = await storage.list(query, now, deadline);
      const waits = await inspector.waitsOf(storage, records, now, deadline);
      return new Map(records.map(({ id }, index) => [id, waits[index]!.waitsFor]));
    });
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
    const [row] = (await ifSupported(this.pitstop.history({ id, limit: 1 })))?.items ?? [];
    const hasLaterRow = row && death && +row.startedAt >= death.at;
    if (death && !hasLaterRow && !(await this.hasRunSince(stored, death))) {
      return { outcome: 'dead', at: iso(new Date(death.at)), error: clip(death.message) };
    }
    if (!row) return null;
    const error = row.error && clip(row.error.message);
    return { outcome: row.outcome, at: iso(row.startedAt), error };
  }

  /** Whether a later occurrence has ended, be it a regular one or one that `runNow` added. */
  private async hasRunSince(stored: StoredMessage, death: Death): Promise<boolean> {
    if (!stored.schedule) return true;
    const [, next] = this.pitstop.upcoming({ ...stored, dueAt: new Date(death.at) }, 2);
    if (next && next < stored.dueAt) return true;
    if (!stored.schedule.moved) return false;
    const record = await this.runtime.callLimiter.use(
      'read',
      'read the schedule',
      (storage, _, deadline) => storage.getBrief(stored.id, deadline),
    );
    const addedAt = record?.schedule?.addedAt ?? 0;
    return addedAt > death.at && addedAt < +stored.dueAt;
  }
}
