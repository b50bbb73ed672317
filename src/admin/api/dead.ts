import { Inject, Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { PitstopValidationError } from '../../core/errors.js';
import { groupBy } from '../../core/group.js';
import { optional } from '../../core/input/values.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTopic } from '../../core/message/topic.js';
import { parseInstant } from '../../core/schedule/instant.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { parseCursor, toCursor } from '../../producer/filter.js';
import type { Death, DeathQuery } from '../../storage/extension.js';
import type { ApiDeadChange, ApiDeadGroups, ApiMessagePage } from './api.types.js';
import { DeadRetries } from './dead-retries.js';
import { groupByError, memberTestOf, type ErrorGroup } from './error-groups.js';
import type { DeadChangeInput, DeadInput } from './input.js';
import { Redactor } from './redactor.js';
import { toRow } from './views.js';

/** One count of the groups, or one page of a search, reads at most this many dead messages. */
const MAX_READ = 20_000;
const MAX_GROUPS = 200;
const READ_AT_ONCE = 1_000;
export const RECENT_FOR = 24 * 3_600_000;

type DeathPosition = NonNullable<DeathQuery['below']>;
type DeadFilter = Pick<DeadInput, 'topic' | 'group' | 'search'>;

/** The part of the dead messages that a search goes through, from the newest to the oldest. */
interface Span {
  below?: DeathPosition;
  /** The search ends at the first message that died before this time. */
  since?: number;
  /** The search stops when it has found this many, or has read `maxRead`. */
  limit: number;
  maxRead?: number;
}

/** The cached result of one scan of the newest dead messages. */
export interface DeadSummary extends Omit<ApiDeadGroups, 'age'> {
  /** By topic, the messages that died within `RECENT_FOR`. */
  recent: Map<string, { count: number; newest: Death }>;
  /** Whether the scan stopped before it had read all those. */
  hasMoreRecent: boolean;
  /** By the id of a schedule, its newest dead occurrence. */
  occurrences: Map<string, Death>;
}

/** Lists dead messages newest first, groups them by error, and retries or deletes them. */
@Injectable()
export class DeadMessages implements OnApplicationBootstrap {
  constructor(
    @Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime,
    @Inject(DeadRetries) private readonly retries: DeadRetries,
    @Inject(Redactor) private readonly redactor: Redactor,
  ) {}

  /**
   * A backend may build indexes on the first query for dead messages. Run one at boot, so that an
   * operator does not have to wait for that during an incident.
   */
  onApplicationBootstrap(): void {
    this.find({}, { limit: 1 }).catch(() => undefined);
  }

  async summarise(filter: DeadFilter): Promise<DeadSummary> {
    const { found, next } = await this.find(filter, { limit: MAX_READ, maxRead: MAX_READ });
    const groups = groupByError(found);
    const since = this.runtime.clock.now() - RECENT_FOR;
    const recent = groupBy(
      found.filter(({ at }) => at > since),
      (death) => death.topic,
    );
    const occurrences = groupBy(
      found.filter(({ scheduleId }) => scheduleId),
      (death) => death.scheduleId!,
    );
    return {
      partial: next !== undefined || groups.length > MAX_GROUPS,
      items: groups.slice(0, MAX_GROUPS).map(toApiGroup),
      recent: new Map(
        [...recent].map(([name, members]) => [
          name,
          { count: members.length, newest: members[0]! },
        ]),
      ),
      hasMoreRecent: next !== undefined && next.at > since,
      occurrences: new Map([...occurrences].map(([id, members]) => [id, members[0]!])),
    };
  }

  async page({ limit = 50, cursor, ...filter }: DeadInput): Promise<ApiMessagePage> {
    const span = { below: positionOfCursor(cursor), limit: limit + 1, maxRead: MAX_READ };
    const { found, next } = await this.find(filter, span);
    const ids = found.slice(0, limit).map(({ id }) => id);
    const { items } = await this.runtime.queries.page({ ids, state: 'dead', limit });
    const stored = new Map(items.map((item) => [item.id, toRow(item, this.redactor)]));
    return {
      items: ids.flatMap((id) => stored.get(id) ?? []),
      cursor: cursorOfPosition(found.length > limit ? found[limit - 1] : next),
    };
  }

  /**
   * Retries or deletes the given ids, or one group. A group is processed from the newest to the
   * oldest, so a message that dies again meanwhile is not processed twice.
   */
  async change(action: 'retry' | 'remove', input: DeadChangeInput): Promise<ApiDeadChange> {
    const { ids, limit = Infinity, cursor, until, since, ...filter } = input;
    const others = Object.entries(input).filter(
      ([name, value]) => name !== 'ids' && value !== undefined,
    );
    if (ids ? others.length > 0 : filter.group === undefined) {
      const given = ids ? `got ${show(others[0]![0])} beside ids` : 'got neither';
      throw new PitstopValidationError(`Give either a group, or ids alone; ${given}.`);
    }
    await this.runtime.callLimiter.extend('A selection of dead messages');
    if (ids) {
      return this.apply(
        action,
        ids.map((id) => parseId(id)),
      );
    }

    let below =
      positionOfCursor(cursor) ??
      optional(until, (value) => ({ at: parseInstant(value, 'until') + 1, id: '' }));
    const earliest = optional(since, (value) => parseInstant(value, 'since'));
    let count = 0;
    let expired = 0;
    let left = limit;
    do {
      const span = { below, since: earliest, limit: Math.min(left, READ_AT_ONCE) };
      const { found, next } = await this.find(filter, span);
      const done = await this.apply(
        action,
        found.map(({ id }) => id),
      );
      count += done.count;
      expired += done.expired ?? 0;
      left -= found.length;
      below = next;
    } while (below && left > 0);
    return { count, ...(expired > 0 && { expired }), cursor: cursorOfPosition(below) };
  }

  private async apply(action: 'retry' | 'remove', ids: string[]): Promise<ApiDeadChange> {
    if (ids.length === 0) return { count: 0, cursor: null };
    if (action === 'retry') return this.retries.retry({ ids });
    return { count: await this.runtime.operations.removeAll({ ids, state: 'dead' }), cursor: null };
  }

  /** Returns the matching dead messages, and where to go on from if the span has more to read. */
  private async find(
    { topic, group, search }: DeadFilter,
    { below, since = -Infinity, limit, maxRead = Infinity }: Span,
  ): Promise<{ found: Death[]; next?: DeathPosition }> {
    const isMember = optional(group, () => memberTestOf(group!));
    const text = search?.toLowerCase();
    const matches = (death: Death) =>
      (!text || death.message.toLowerCase().includes(text)) && (!isMember || isMember(death));
    const query = {
      topic: optional(topic, parseTopic),
      // One more than is needed shows whether the span goes on.
      limit: (isMember || text ? READ_AT_ONCE : Math.min(limit, READ_AT_ONCE)) + 1,
    };
    const found: Death[] = [];
    let read = 0;
    for (;;) {
      const deaths = await this.runtime.queries.deaths({ ...query, below });
      for (const death of deaths) {
        if (death.at < since) return { found };
        if (found.length === limit || read === maxRead) return { found, next: below };
        if (matches(death)) found.push(death);
        read++;
        below = death;
      }
      if (deaths.length < query.limit) return { found };
    }
  }
}

function toApiGroup({ id, error, members }: ErrorGroup): ApiDeadGroups['items'][number] {
  const times = members.map(({ at }) => at).sort((a, b) => a - b);
  return {
    group: id,
    error,
    count: members.length,
    topics: [...new Set(members.map(({ topic }) => topic))].sort(),
    oldestAt: new Date(times[0]!).toISOString(),
    newestAt: new Date(times.at(-1)!).toISOString(),
  };
}

function cursorOfPosition(position: DeathPosition | undefined): string | null {
  return position ? toCursor({ topic: '', visibleAt: position.at, id: position.id }) : null;
}

function positionOfCursor(cursor: string | undefined): DeathPosition | undefined {
  const position = optional(cursor, parseCursor);
  return position && { at: position.visibleAt, id: position.id };
}
