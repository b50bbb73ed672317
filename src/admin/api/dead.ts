import { Inject, Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { PitstopValidationError } from '../../core/errors.js';
import { groupBy } from '../../core/group.js';
import { optional } from '../../core/input/values.js';
import { parseId } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { parseTopic } from '../../core/message/topic.js';
import { parseInstant } from '../../core/schedule/instant.js';
import { digestOf } from '../../core/unique.js';
import type { Runtime } from '../../module/runtime.js';
import { PITSTOP_RUNTIME } from '../../module/tokens.js';
import { parseCursor, toCursor } from '../../producer/filter.js';
import type { Death, DeathQuery } from '../../storage/extension.js';
import type { ApiDeadChange, ApiDeadGroups, ApiMessagePage } from './api.types.js';
import type { DeadChangeInput, DeadInput } from './input.js';
import { toRow } from './views.js';

/** Only this many of the newest dead messages are grouped. */
const MAX_GROUPED = 20_000;
const MAX_GROUPS = 200;
const RECENT_FOR = 24 * 3_600_000;
const READ_AT_ONCE = 1_000;
const MAX_ERROR = 300;

type DeathPosition = DeathQuery['below'];

/**
 * Returns the error's text with `#` for each part that is likely to differ between messages, such
 * as an id or a number. Dead messages are grouped by the result.
 */
export function fold({ id, message }: Pick<Death, 'id' | 'message'>): string {
  const isVariable = (word: string) => word === id || /[\d@]/.test(word);
  return message
    .slice(0, MAX_ERROR)
    .toWellFormed()
    .replace(/[\w@]+(?:[-+.:,][\w@]+)*/g, (word) => (isVariable(word) ? '#' : word));
}

/** The cached result of one scan of the newest dead messages. */
export interface DeadSummary extends Omit<ApiDeadGroups, 'age'> {
  /** By topic, the messages that died within `RECENT_FOR`. */
  recent: Map<string, { count: number; newest: Death }>;
  /** By the id of a schedule, its newest dead occurrence. */
  occurrences: Map<string, Death>;
}

function groupsOf(deaths: Death[]): ApiDeadGroups['items'] {
  return [...groupBy(deaths, fold)].map(([error, members]) => ({
    group: digestOf(error),
    error,
    count: members.length,
    topics: [...new Set(members.map(({ topic }) => topic))].sort(),
    newestAt: new Date(members[0]!.at).toISOString(),
  }));
}

/** Lists dead messages newest first, groups them by error, and retries or deletes them. */
@Injectable()
export class DeadMessages implements OnApplicationBootstrap {
  constructor(@Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime) {}

  /**
   * A backend may build indexes on the first query for dead messages. Run one at boot, so that an
   * operator does not have to wait for that during an incident.
   */
  onApplicationBootstrap(): void {
    this.find({}, 1).catch(() => undefined);
  }

  async summarise(topic: string | undefined): Promise<DeadSummary> {
    const found = await this.find({ topic }, MAX_GROUPED + 1);
    const deaths = found.slice(0, MAX_GROUPED);
    const groups = groupsOf(deaths);
    const since = this.runtime.clock.now() - RECENT_FOR;
    const recent = groupBy(
      deaths.filter(({ at }) => at > since),
      (death) => death.topic,
    );
    const occurrences = groupBy(
      deaths.filter(({ scheduleId }) => scheduleId),
      (death) => death.scheduleId!,
    );
    return {
      partial: found.length > MAX_GROUPED || groups.length > MAX_GROUPS,
      items: groups.slice(0, MAX_GROUPS),
      recent: new Map(
        [...recent].map(([name, members]) => [
          name,
          { count: members.length, newest: members[0]! },
        ]),
      ),
      occurrences: new Map([...occurrences].map(([id, members]) => [id, members[0]!])),
    };
  }

  /** Returns up to `limit` matching dead messages, newest first, continuing after `below`. */
  private async find(
    { topic, group }: Pick<DeadInput, 'topic' | 'group'>,
    limit: number,
    below?: DeathPosition,
  ): Promise<Death[]> {
    const query = {
      topic: optional(topic, parseTopic),
      limit: group ? READ_AT_ONCE : Math.min(limit, READ_AT_ONCE),
    };
    const matchByError = new Map<string, boolean>();
    const matches = (error: string) => {
      if (!matchByError.has(error)) matchByError.set(error, digestOf(error) === group);
      return matchByError.get(error);
    };
    const found: Death[] = [];
    for (let isLast = false; !isLast && found.length < limit;) {
      const deaths = await this.runtime.queries.deaths({ ...query, below });
      found.push(...(group ? deaths.filter((death) => matches(fold(death))) : deaths));
      below = deaths.at(-1);
      isLast = deaths.length < query.limit;
    }
    return found.slice(0, limit);
  }

  async page({ limit = 50, cursor, ...filter }: DeadInput): Promise<ApiMessagePage> {
    const found = await this.find(filter, limit + 1, positionOfCursor(cursor));
    const ids = found.slice(0, limit).map(({ id }) => id);
    const { items } = await this.runtime.queries.page({ ids, state: 'dead', limit });
    const stored = new Map(items.map((item) => [item.id, toRow(item)]));
    return {
      items: ids.flatMap((id) => stored.get(id) ?? []),
      cursor: found.length > limit ? cursorOfPosition(found[limit - 1]!) : null,
    };
  }

  /**
   * Retries or deletes the given ids, or one group. A group is processed from the newest to the
   * oldest, so a message that dies again meanwhile is not processed twice.
   */
  async change(action: 'retry' | 'remove', input: DeadChangeInput): Promise<ApiDeadChange> {
    const { ids, limit = Infinity, cursor, until, ...filter } = input;
    const { operations, callLimiter } = this.runtime;
    const apply = (selected: string[]) =>
      action === 'retry'
        ? operations.revive({ ids: selected })
        : operations.removeAll({ ids: selected, state: 'dead' });
    const others = Object.entries(input).filter(
      ([name, value]) => name !== 'ids' && value !== undefined,
    );
    if (ids ? others.length > 0 : filter.group === undefined) {
      const given = ids ? `got ${show(others[0]![0])} beside ids` : 'got neither';
      throw new PitstopValidationError(`Give either a group, or ids alone; ${given}.`);
    }
    await callLimiter.extend('A selection of dead messages');
    if (ids) return { count: await apply(ids.map((id) => parseId(id))), cursor: null };
    let below =
      positionOfCursor(cursor) ??
      optional(until, (value) => ({ at: parseInstant(value, 'until') + 1, id: '' }));
    let count = 0;
    for (let left = limit; left > 0; left -= READ_AT_ONCE) {
      const wanted = Math.min(left, READ_AT_ONCE);
      const found = await this.find(filter, wanted, below);
      if (found.length > 0) count += await apply(found.map(({ id }) => id));
      if (found.length < wanted) return { count, cursor: null };
      below = found.at(-1);
    }
    return { count, cursor: cursorOfPosition(below!) };
  }
}

function cursorOfPosition({ at, id }: NonNullable<DeathPosition>): string {
  return toCursor({ topic: '', visibleAt: at, id });
}

function positionOfCursor(cursor: string | undefined): DeathPosition {
  const position = optional(cursor, parseCursor);
  return position && { at: position.visibleAt, id: position.id };
}
