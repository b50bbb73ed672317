import type { Deadline } from '../core/deadline.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseCount, parseLength } from '../core/input/values.js';
import { parseId } from '../core/message/id.js';
import { parseTopic } from '../core/message/topic.js';
import type { Gate } from '../requests/gate.js';
import { Format, FORMATS } from '../storage/formats.js';
import { type MessageRecord } from '../storage/record.js';
import type { PitstopStorage } from '../storage/storage.js';
import { FILTER_KEYS, needsOf, parseCursor, parseFilter, toCursor } from './filter.js';
import { newerFormat } from './store-errors.js';
import type {
  BlockedBy,
  ForecastOptions,
  ForecastStep,
  LimitUsage,
  ListOptions,
  MessageDetails,
  MessagePage,
  PitstopStats,
} from './types.js';
import { toDate, toStoredMessage } from './views.js';

const MAX_PAGE = 1_000;

/** What the features say of messages that are due and yet wait. */
export interface Waiting {
  blockOf(
    storage: PitstopStorage,
    record: MessageRecord,
    now: number,
    deadline: Deadline,
  ): Promise<BlockedBy | null>;
  usageOf(
    storage: PitstopStorage,
    topics: string[],
    now: number,
    deadline: Deadline,
  ): Promise<Map<string, LimitUsage>>;
}

/** Reads what is stored. */
export class Queries {
  constructor(
    private readonly gate: Gate,
    private readonly waiting: Waiting,
  ) {}

  async get(given: unknown): Promise<MessageDetails | null> {
    const id = parseId(given);
    return this.gate.use('read', 'read the message', async (storage, now, deadline) => {
      const record = await readRecord(storage, id, deadline);
      if (!record) return null;
      const stored = toStoredMessage(record, now);
      if (stored.paused && stored.state === 'scheduled' && record.dueAt <= now) {
        return { ...stored, blockedBy: { reason: 'pause' } };
      }
      const waits = record.visibleAt <= now;
      const blockedBy = waits ? await this.waiting.blockOf(storage, record, now, deadline) : null;
      return { ...stored, blockedBy };
    });
  }

  async list(options: ListOptions): Promise<MessagePage> {
    checkKeys(options, [...FILTER_KEYS, 'limit', 'cursor'], 'list option');
    const limit = parseCount(options.limit ?? 50, 'limit', MAX_PAGE);
    const after = optional(options.cursor ?? undefined, parseCursor);
    // One more than the page, to tell whether another follows.
    const query = { ...parseFilter(options), after, limit: limit + 1 };
    await this.gate.extend(needsOf(query));
    return this.gate.use('read', 'list messages', async (storage, now, deadline) => {
      const records = await storage.list(query, now, deadline);
      return {
        items: records.slice(0, limit).map((record) => toStoredMessage(record, now)),
        cursor: records.length > limit ? toCursor(records[limit - 1]!) : null,
      };
    });
  }

  stats(): Promise<PitstopStats> {
    return this.gate.use('count', 'count messages', async (storage, now, deadline) => {
      const counts = await storage.count(now, deadline);
      const usage = await this.waiting.usageOf(
        storage,
        counts.map(({ topic }) => topic),
        now,
        deadline,
      );
      const topics = counts
        .map((count) => ({
          ...count,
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
    return this.gate.use('count', 'count what falls due', async (storage, now, deadline) => {
      const counts = await storage.histogram({ topic, from: now, step, steps }, now, deadline);
      return counts.map((count, index) => ({ from: new Date(now + index * step), count }));
    });
  }
}

export async function readRecord(
  storage: PitstopStorage,
  id: string,
  deadline: Deadline,
): Promise<MessageRecord | null> {
  const record = await storage.get(id, deadline);
  if (record && !FORMATS.includes(record.format)) throw newerFormat(id, record.format);
  return record?.format === Format.mark ? null : record;
}
