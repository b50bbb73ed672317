import type { Deadline } from '../core/deadline.js';
import { groupBy } from '../core/group.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseCount, parseLength } from '../core/input/values.js';
import { parseId } from '../core/message/id.js';
import { parseTopic } from '../core/message/topic.js';
import { termsOf } from '../core/terms/terms.js';
import type { CallLimiter } from '../requests/call-limiter.js';
import type { StorageAdapter } from '../storage/adapter.js';
import type { Death, DeathQuery } from '../storage/extension.js';
import { FORMATS, isMessage } from '../storage/formats.js';
import type { BriefRecord, MessageRecord } from '../storage/record.js';
import type { ListQuery, TopicCount } from '../storage/storage.js';
import {
  FILTER_KEYS,
  parseCursor,
  parseListFilter,
  toCursor,
  type PrepareFilter,
} from './filter.js';
import { toSteps } from './timeline.js';
import { newerFormat } from './store-errors.js';
import type {
  ForecastOptions,
  ForecastStep,
  LimitUsage,
  ListOptions,
  MessageDetails,
  MessagePage,
  PitstopStats,
} from './types.js';
import { toDate, toStoredMessage, type Holder } from './views.js';

export const MAX_PAGE = 1_000;
const NO_MESSAGES = {
  scheduled: 0,
  running: 0,
  dead: 0,
  overdue: 0,
  oldestOverdueAt: null,
  paused: false,
};

export type Wait = Required<Pick<MessageDetails, 'blockedBy' | 'waitsFor'>>;

/** What `stats` has learned of one topic, from which its ready messages are counted. */
export interface TopicFacts extends TopicCount {
  limits: LimitUsage | undefined;
  /** How many records of each of the `FINER_FORMATS` are due. */
  dueByFormat: ReadonlyMap<number, number>;
}

/**
 * Answers the questions about messages that only the features can answer. It is an interface
 * because the producer may not import them.
 */
export interface MessageInspector {
  /** Returns, by message id, the worker that holds each running record. */
  holdersOf(
    storage: StorageAdapter,
    records: MessageRecord[],
    now: number,
    deadline: Deadline,
  ): Promise<Map<string, Holder>>;
  /** Returns why each of these scheduled messages has not started. */
  waitsOf(
    storage: StorageAdapter,
    records: readonly MessageRecord[],
    now: number,
    deadline: Deadline,
  ): Promise<Wait[]>;
  /** Returns the limits and their usage for these topics, and for any other with an override. */
  usageOf(
    storage: StorageAdapter,
    topics: string[],
    now: number,
    deadline: Deadline,
  ): Promise<Map<string, LimitUsage>>;
  /** Returns, by topic, how many overdue messages would start now if a slot were free. */
  readyOf(
    storage: StorageAdapter,
    topics: readonly TopicFacts[],
    now: number,
    deadline: Deadline,
  ): Promise<Map<string, number>>;
}

/** Implements the calls that only read, such as `get`, `list`, `stats` and `forecast`. */
export class Queries {
  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly inspector: MessageInspector,
    private readonly prepareFilter: PrepareFilter,
  ) {}

  async get(given: unknown): Promise<MessageDetails | null> {
    const id = parseId(given);
    return this.callLimiter.use('read', 'read the message', async (storage, now, deadline) => {
      const record = await readRecord(storage, id, deadline);
      if (!record) return null;
      const stored = {
        ...toStoredMessage(
          record,
          now,
          await this.inspector.holdersOf(storage, [record], now, deadline),
        ),
        ...toSteps(record, now),
        parentId: termsOf(record).parent?.id ?? null,
      };
      if (stored.state !== 'scheduled') return { ...stored, blockedBy: null };
      const [wait] = await this.inspector.waitsOf(storage, [record], now, deadline);
      return { ...stored, ...wait! };
    });
  }

  async list(options: ListOptions): Promise<MessagePage> {
    checkKeys(options, [...FILTER_KEYS, 'recurring', 'limit', 'cursor'], 'list option');
    const limit = parseCount(options.limit ?? 50, 'limit', MAX_PAGE);
    const after = optional(options.cursor ?? undefined, parseCursor);
    return this.page({ ...parseListFilter(options), after, limit });
  }

  async page(query: ListQuery): Promise<MessagePage> {
    const { limit } = query;
    await this.prepareFilter(query);
    return this.callLimiter.use('read', 'list messages', async (storage, now, deadline) => {
      // Read one record more than the page needs, to learn whether another page follows.
      const found = await storage.list({ ...query, limit: limit + 1 }, now, deadline);
      const records = found.slice(0, limit);
      const holders = await this.inspector.holdersOf(storage, records, now, deadline);
      return {
        items: records.map((record) => toStoredMessage(record, now, holders)),
        cursor: found.length > limit ? toCursor(records.at(-1)!) : null,
      };
    });
  }

  async deaths(query: DeathQuery): Promise<Death[]> {
    await this.callLimiter.extend('A list of the dead in order of time');
    return this.callLimiter.use('read', 'list dead messages', (storage, _, deadline) =>
      storage.deaths(query, deadline),
    );
  }

  stats(): Promise<PitstopStats> {
    return this.callLimiter.use('count', 'count messages', async (storage, now, deadline) => {
      const [counts, finer] = await Promise.all([
        storage.count(now, deadline),
        storage.countFiner(now, deadline),
      ]);
      const usage = await this.inspector.usageOf(
        storage,
        counts.map(({ topic }) => topic),
        now,
        deadline,
      );
      const due = groupBy(finer.due, ({ topic }) => topic);
      const facts = counts.map((count) => ({
        ...count,
        limits: usage.get(count.topic),
        dueByFormat: new Map(due.get(count.topic)?.map((each) => [each.format, each.count])),
      }));
      const ready = await this.inspector.readyOf(storage, facts, now, deadline);
      const retrying = new Map(finer.retrying?.map(({ topic, count }) => [topic, count]));
      // A topic with an override is listed even if it has no message.
      const counted = new Set(counts.map(({ topic }) => topic));
      const empty = [...usage.keys()].filter((topic) => !counted.has(topic));
      const topics = [...counts, ...empty.map((topic) => ({ topic, ...NO_MESSAGES }))]
        .map((count) => ({
          ...count,
          ready: ready.get(count.topic) ?? 0,
          ...(finer.retrying && { retrying: retrying.get(count.topic) ?? 0 }),
          oldestOverdueAt: toDate(count.oldestOverdueAt),
          ...(usage.has(count.topic) && { limits: usage.get(count.topic) }),
        }))
        .sort((a, b) => (a.topic < b.topic ? -1 : 1));
      return { at: new Date(now), topics };
    });
  }

  async forecast(options: ForecastOptions): Promise<ForecastStep[]> {
    checkKeys(options, ['topic', 'step', 'steps'], 'forecast option');
    const topic = optional(options.topic, parseTopic);
    const step = parseLength(options.step, 'step', 1);
    const steps = parseCount(options.steps, 'steps', MAX_PAGE);
    return this.callLimiter.use('count', 'count what falls due', async (storage, now, deadline) => {
      const counts = await storage.histogram({ topic, from: now, step, steps }, now, deadline);
      return counts.map((count, index) => ({ from: new Date(now + index * step), count }));
    });
  }
}

/**
 * Reads the message with this id. Returns `null` if there is none, or if the id belongs to an
 * internal record. Throws if the record has a format that this release does not know.
 */
export async function readRecord(
  storage: StorageAdapter,
  id: string,
  deadline: Deadline | undefined,
  session?: unknown,
): Promise<MessageRecord | null> {
  return toMessage(await storage.get(id, deadline, session));
}

/** Makes the checks of `readRecord` on a record that has been read. */
export function toMessage<R extends BriefRecord>(record: R | null): R | null {
  if (record && !FORMATS.includes(record.format)) throw newerFormat(record.id, record.format);
  return record && isMessage(record) ? record : null;
}
