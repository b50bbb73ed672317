import type { Deadline } from '../../core/deadline.js';
import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { optional, parseCount } from '../../core/input/values.js';
import { type Limits, parseOverride } from '../../core/limits.js';
import { type MessageId, parseKey } from '../../core/message/id.js';
import { show } from '../../core/message/show.js';
import { isTopic, parseTopic, type Topic } from '../../core/message/topic.js';
import type { Engine } from '../../engine/engine.js';
import { parseCursor, toCursor } from '../../producer/filter.js';
import { MAX_PAGE } from '../../producer/queries.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { MessageRecord } from '../../storage/record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';
import type { KeyLines } from '../keys/lines.js';
import { OverrideIndex } from './override-index.js';
import {
  INDEX_TOPIC,
  indexEntryOf,
  type Override,
  overrideCell,
  overrideIdOf,
  readOverride,
  type Target,
} from './override-records.js';
import { wakeMarkOf } from './wake-mark.js';

/**
 * The `visibleAt` of the wake-up that follows a change of a topic's override. No message is due so
 * early, so a process can tell this wake-up from the others.
 */
const OVERRIDE_CHANGED = 1;

/** Selects a whole topic, or one key of it, for `setLimits` and `getLimits`. */
export interface LimitsTarget {
  topic: string | Topic;
  key?: MessageId;
}

/** The limits that `setLimits` has stored for a topic or a key. */
export interface LimitOverride {
  topic: string;
  /** `null` if the limits are those of the whole topic. */
  key: string | null;
  /** The fields that were given, with `rate.per` in milliseconds. */
  limits: { concurrency?: number; rate?: { max: number; per: number } };
  setAt: Date;
}

/** The options of `listLimits`. */
export interface ListLimitsOptions {
  /** Default: every topic. */
  topic?: string | Topic;
  /** The size of the page, up to 1,000. Default: 50. */
  limit?: number;
  /** The `cursor` of the previous page. Default: the first page. */
  cursor?: string | null;
}

export interface LimitOverridePage {
  items: LimitOverride[];
  /** Pass it to get the next page. It is `null` on the last page. */
  cursor: string | null;
}

/** Implements `setLimits`, `getLimits` and `listLimits`. */
export class Overrides {
  /** By topic, the function that makes its source read the override again. */
  readonly onChange = new Map<string, () => void>();

  constructor(
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly lines: KeyLines,
  ) {
    engine.on('due', ({ topic, visibleAt }) => {
      if (visibleAt === OVERRIDE_CHANGED && topic !== undefined) this.onChange.get(topic)?.();
    });
  }

  async set(givenTarget: unknown, givenLimits: unknown): Promise<void> {
    const target = parseTarget(givenTarget, 'setLimits');
    const { topic, key } = target;
    const scope = key === undefined ? 'topic' : 'key';
    const limits = givenLimits === null ? null : parseOverride(givenLimits, scope);
    await this.callLimiter.extend('`setLimits`');
    await this.callLimiter.use('change', 'set the limits', async (storage, now, deadline) => {
      if (key === undefined) return this.setOfTopic(storage, topic, limits, now, deadline);
      const next = limits && overrideCell({ topic, key, limits, setAt: now });
      await replaceCell(storage, overrideIdOf(target), next, deadline);
      await this.lines.limitsChanged({ topic, key });
    });
  }

  async get(given: unknown): Promise<LimitOverride | null> {
    const id = overrideIdOf(parseTarget(given, 'getLimits'));
    return this.callLimiter.use('read', 'read the limits', async (storage, _, deadline) => {
      const override = readOverride(await storage.get(id, deadline));
      return override ? toView(override) : null;
    });
  }

  async list(options: ListLimitsOptions): Promise<LimitOverridePage> {
    checkKeys(options, ['topic', 'limit', 'cursor'], 'listLimits option');
    const topic = optional(options.topic, parseTopic);
    const limit = parseCount(options.limit ?? 50, 'limit', MAX_PAGE);
    const after = optional(options.cursor ?? undefined, parseCursor);
    return this.callLimiter.use('read', 'list the limits', async (storage, _, deadline) => {
      if (!storage.supports.extension) return { items: [], cursor: null };
      const index = new OverrideIndex(storage, deadline);
      const { overrides, last } = await index.page({ topic, after, limit });
      const cursor = last ? toCursor({ ...last, topic: INDEX_TOPIC }) : null;
      return { items: overrides.map(toView), cursor };
    });
  }

  private async setOfTopic(
    storage: StorageAdapter,
    topic: string,
    limits: Limits | null,
    now: number,
    deadline: Deadline,
  ): Promise<void> {
    // The entry is written before the override and deleted after it, so that a crash in between
    // leaves no override that cannot be listed.
    const id = overrideIdOf({ topic });
    const entry = indexEntryOf(topic);
    if (limits) await storage.swap(entry.id, null, entry, deadline);
    await replaceCell(storage, id, limits && overrideCell({ topic, limits, setAt: now }), deadline);
    if (!limits) await replaceCell(storage, entry.id, null, deadline);
    // A concurrent call may have deleted the entry, or stored an override that needs it.
    if (await storage.get(id, deadline)) await storage.swap(entry.id, null, entry, deadline);

    // Writing a cell sends no wake-up, so this stores a mark. It is deleted at once, because the
    // topic may have no worker to claim it.
    const record = wakeMarkOf(topic, OVERRIDE_CHANGED);
    await storage.put([{ record, ifExists: 'replace', fresh: false }], now, undefined, deadline);
    await storage.remove([record.id], undefined, deadline);
    this.engine.wake({ topic, visibleAt: OVERRIDE_CHANGED });
  }
}

function parseTarget(given: unknown, call: string): Target {
  if (typeof given === 'string' || isTopic(given)) {
    throw new PitstopValidationError(
      `${call} takes { topic } or { topic, key }. Write { topic: ${show(isTopic(given) ? given.name : given)} }.`,
    );
  }
  checkKeys(given, ['topic', 'key'], `${call} target field`);
  const target = given as LimitsTarget;
  const topic = parseTopic(target.topic);
  // A `key` that is `undefined` is refused, or a missing tenant would set the limits of all.
  return 'key' in target ? { topic, key: parseKey(target.key) } : { topic };
}

/** Writes `next` under `id` whatever is stored there, or deletes the cell if `next` is `null`. */
export async function replaceCell(
  storage: StorageAdapter,
  id: string,
  next: MessageRecord | null,
  deadline: Deadline,
): Promise<void> {
  const attempt = async () => {
    const seen = await storage.get(id, deadline);
    if (!seen && !next) return;
    return (await storage.swap(id, seen?.version ?? null, next, deadline)) ? undefined : CONFLICT;
  };
  await retryOnConflict(attempt, () => throwKeptChanging(id), deadline);
}

function toView({ topic, key, limits, setAt }: Override): LimitOverride {
  return { topic, key: key ?? null, limits, setAt: new Date(setAt) };
}
