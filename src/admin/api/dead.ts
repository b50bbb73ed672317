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

/** The groups are made of so many of the newest. */
const MAX_GROUPED = 20_000;
const MAX_GROUPS = 200;
const NEW_FOR = 24 * 3_600_000;
const READ_AT_ONCE = 1_000;
const MAX_ERROR = 300;

type Place = DeathQuery['below'];

/** An error with `#` for all that is likely to differ from one message to the next. */
export function fold({ id, message }: Pick<Death, 'id' | 'message'>): string {
  const isVariable = (word: string) => word === id || /[\d@]/.test(word);
  return message
    .slice(0, MAX_ERROR)
    .toWellFormed()
    .replace(/[\w@]+(?:[-+.:,][\w@]+)*/g, (word) => (isVariable(word) ? '#' : word));
}

/** What is kept of a look through the newest dead messages. */
export interface DeadSummary extends Omit<ApiDeadGroups, 'age'> {
  /** By topic, those that are new. */
  recent: Map<string, { count: number; newest: Death }>;
  /** By the id of a schedule, its newest dead occurrence. */
  occurrences: Map<string, Death>;
}

function groupsOf(deaths: Death[]): ApiDeadGroups['items'] {
  return [...groupBy(deaths, fold)].map(([error, own]) => ({
    group: digestOf(error),
    error,
    count: own.length,
    topics: [...new Set(own.map(({ topic }) => topic))].sort(),
    newestAt: new Date(own[0]!.at).toISOString(),
  }));
}

/** The dead, newest first, by their errors. */
@Injectable()
export class Dead implements OnApplicationBootstrap {
  constructor(@Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime) {}

  /** A backend may build indexes for the first look, which should not be that of a bad night. */
  onApplicationBootstrap(): void {
    this.find({}, 1).catch(() => undefined);
  }

  async summarise(topic: string | undefined): Promise<DeadSummary> {
    const found = await this.find({ topic }, MAX_GROUPED + 1);
    const deaths = found.slice(0, MAX_GROUPED);
    const groups = groupsOf(deaths);
    const since = this.runtime.clock.now() - NEW_FOR;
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
        [...recent].map(([name, own]) => [name, { count: own.length, newest: own[0]! }]),
      ),
      occurrences: new Map([...occurrences].map(([id, own]) => [id, own[0]!])),
    };
  }

  /** Gives `limit` of them, unless there are fewer. */
  private async find(
    { topic, group }: Pick<DeadInput, 'topic' | 'group'>,
    limit: number,
    below?: Place,
  ): Promise<Death[]> {
    const query = {
      topic: optional(topic, parseTopic),
      limit: group ? READ_AT_ONCE : Math.min(limit, READ_AT_ONCE),
    };
    const isOwn = new Map<string, boolean>();
    const matches = (error: string) => {
      if (!isOwn.has(error)) isOwn.set(error, digestOf(error) === group);
      return isOwn.get(error);
    };
    const found: Death[] = [];
    for (let isLast = false; !isLast && found.length < limit;) {
      const deaths = await this.runtime.queries.deaths({ ...query, below });
      found.push(...(group ? deaths.filter((death) => matches(fold(death))) : deaths));
      [below, isLast] = [deaths.at(-1), deaths.length < query.limit];
    }
    return found.slice(0, limit);
  }

  async page({ limit = 50, cursor, ...filter }: DeadInput): Promise<ApiMessagePage> {
    const found = await this.find(filter, limit + 1, toPlace(cursor));
    const ids = found.slice(0, limit).map(({ id }) => id);
    const { items } = await this.runtime.queries.page({ ids, state: 'dead', limit });
    const stored = new Map(items.map((item) => [item.id, toRow(item)]));
    return {
      items: ids.flatMap((id) => stored.get(id) ?? []),
      cursor: found.length > limit ? fromPlace(found[limit - 1]!) : null,
    };
  }

  /** It works from the newest down, so a message that dies again meanwhile is not met again. */
  async change(action: 'retry' | 'remove', input: DeadChangeInput): Promise<ApiDeadChange> {
    const { ids, limit = Infinity, cursor, until, ...filter } = input;
    const { operations, callLimiter } = this.runtime;
    const apply = (own: string[]) =>
      action === 'retry'
        ? operations.revive({ ids: own })
        : operations.removeAll({ ids: own, state: 'dead' });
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
      toPlace(cursor) ??
      optional(until, (value) => ({ at: parseInstant(value, 'until') + 1, id: '' }));
    let count = 0;
    for (let left = limit; left > 0; left -= READ_AT_ONCE) {
      const wanted = Math.min(left, READ_AT_ONCE);
      const found = await this.find(filter, wanted, below);
      if (found.length > 0) count += await apply(found.map(({ id }) => id));
      if (found.length < wanted) return { count, cursor: null };
      below = found.at(-1);
    }
    return { count, cursor: fromPlace(below!) };
  }
}

function fromPlace({ at, id }: NonNullable<Place>): string {
  return toCursor({ topic: '', visibleAt: at, id });
}

function toPlace(cursor: string | undefined): Place {
  const position = optional(cursor, parseCursor);
  return position && { at: position.visibleAt, id: position.id };
}
