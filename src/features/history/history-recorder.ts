import type { Deadline } from '../../core/deadline.js';
import { toFailure } from '../../core/failure.js';
import { decodePayload, encodePayload, sizeOf, type Payload } from '../../core/message/bson.js';
import { originalIdOf } from '../../core/message/derived-id.js';
import { toValue } from '../../core/message/payload.js';
import { termsOf } from '../../core/terms/terms.js';
import type { Delivery } from '../../engine/delivery.js';
import { failureOf, OUTCOME_NAMES } from '../../engine/outcome.js';
import type { CommitHook, Ending, Middleware, Scope } from '../../engine/pipeline.js';
import { dequeueBatch, weightOf } from '../../requests/batch-size.js';
import type { Requests } from '../../requests/requests.js';
import { MAX_RANK, type HistoryRow, type HistoryStorage } from '../../storage/history.js';
import { hasBeenSuspended, type ChildEntry, type Entry } from '../../storage/journal.js';
import { appTagsOf, headersJsonOf, tagsOf } from '../../storage/trace.js';
import { findGone } from '../tenants/still-stored.js';
import type { TagIndexes } from '../tenants/tag-indexes.js';
import { rowPlaceAt, type Details } from './rows.js';

const MAX_RESULT_BYTES = 16 * 1024;

/**
 * Orders the attempts that start in the same millisecond. All recorders share it, so that the order
 * is right even for two apps in one process that use one fake clock.
 */
let startCount = 0;

interface Attempt {
  place: string;
  startedAt: number;
  message: Payload;
  /** Only a first attempt has a lateness. A retry or a wake starts after `dueAt` on purpose. */
  isFirst: boolean;
  isWritten?: boolean;
}

/**
 * Implements `keepHistory`. It writes the row of each attempt before the attempt's outcome is
 * written, so that no ack lacks a row.
 */
export class HistoryRecorder implements CommitHook {
  private readonly attempts = new WeakMap<Delivery, Attempt>();
  private isOpen = false;

  constructor(
    private readonly requests: Requests,
    private readonly history: HistoryStorage,
    private readonly worker: { origin: string; name: string; release: string | null },
    private readonly tagIndexes: TagIndexes,
  ) {}

  async open(deadline?: Deadline): Promise<void> {
    await this.history.open(deadline);
    this.isOpen = true;
  }

  readonly middleware: Middleware = async ({ job }, next) => {
    for (const delivery of job) this.begin(delivery);
    return next();
  };

  before(endings: readonly Ending[], { session, deadline }: Scope): Promise<void> | undefined {
    const unwritten = endings.filter((ending) => this.needsRow(ending));
    return unwritten.length > 0 ? this.write(unwritten, session, deadline) : undefined;
  }

  private begin(delivery: Delivery): Attempt {
    const startedAt = this.requests.clock.now();
    const sequence = startCount.toString(36).padStart(8, '0');
    startCount++;
    const place = rowPlaceAt(startedAt) + sequence + this.worker.origin.slice(0, 8);
    const { payload, attempts, lastError, firstTriedAt, summary } = delivery.record;
    const isFirst =
      attempts === 1 && !lastError && firstTriedAt === null && !hasBeenSuspended(summary);
    const attempt = { place, startedAt, isFirst, message: copyOf(payload) };
    this.attempts.set(delivery, attempt);
    return attempt;
  }

  private needsRow({ delivery, outcome }: Ending): boolean {
    if (!OUTCOME_NAMES[outcome.kind]) return false;
    const attempt = this.attempts.get(delivery) ?? this.begin(delivery);
    return !attempt.isWritten;
  }

  private async write(endings: Ending[], session: unknown, deadline?: Deadline): Promise<void> {
    if (!this.isOpen) await this.open(deadline);
    const deliveries = endings.map(({ delivery }) => delivery);
    if (deliveries.some(({ record }) => appTagsOf(record).length > 0)) {
      void this.tagIndexes.ensure('history');
    }
    // A transaction needs no such check, because it does not commit if a message is gone.
    const gone = deadline && (await findGone(this.requests, deliveries, deadline));
    const queue = endings
      .filter(({ delivery }) => !gone?.has(delivery))
      .map((ending) => ({ ending, weight: weightOf(sizeOfRow(ending)) }));
    while (queue.length > 0) {
      const part = dequeueBatch(queue).map(({ ending }) => ending);
      await this.history.add(
        part.map((ending) => this.toRow(ending)),
        session,
        deadline,
      );
      // A write with no deadline is in a transaction. That may still roll back, and the row must
      // then be written again.
      for (const { delivery } of part) {
        this.attempts.get(delivery)!.isWritten = deadline !== undefined;
      }
    }
  }

  private toRow(ending: Ending): HistoryRow {
    const { delivery, outcome } = ending;
    const { record, attempt, deliveryKey } = delivery;
    const { place, startedAt, message, isFirst } = this.attempts.get(delivery)!;
    const { name: worker, release } = this.worker;
    const failed = failureOf(outcome);
    const details: Details = {
      message,
      dueAt: new Date(record.dueAt || 0),
      startedAt: new Date(startedAt),
      attempt,
      deliveryKey,
      worker,
      keptFor: delivery.pipeline.route.keepHistory!,
    };
    if (release !== null) details.release = release;
    if (failed) details.error = errorOf(failed.error);
    if (outcome.kind === 'ack') Object.assign(details, resultOf(outcome.result));
    const { parent, rootId } = termsOf(record);
    if (parent?.id !== undefined) details.parentId = parent.id;
    if (rootId !== undefined) details.rootId = rootId;
    const originalId = originalIdOf(record.id);
    if (originalId !== undefined) details.copyId = record.id;
    const headers = headersJsonOf(record);
    if (headers !== undefined) details.headers = headers;
    if (keepsTimeline(ending)) {
      details.steps = { version: record.version, journal: record.journal!.map(withoutChildResult) };
    }
    const ran = delivery.startedAt !== undefined;
    const tags = tagsOf(record);
    return {
      place,
      id: record.scheduleId ?? originalId ?? record.id,
      topic: record.topic,
      key: record.key ?? null,
      ...(tags.length > 0 && { tags }),
      outcome: OUTCOME_NAMES[outcome.kind]!,
      // Each rank is a quarter as likely as the one below, so `readTrend` can sample by rank.
      rank: Math.min(MAX_RANK, Math.floor(-Math.log2(Math.random()) / 2)),
      lateness:
        ran && isFirst ? Math.max(0, Math.round(startedAt - record.dueAt - delivery.delay)) : null,
      duration: ran ? Math.round(delivery.duration) : null,
      details,
    };
  }
}

/** Whether this is the last row of a message with steps. */
function keepsTimeline({ delivery: { record, pipeline }, outcome }: Ending): boolean {
  const isLast = outcome.kind !== 'retry' && outcome.kind !== 'snooze';
  return isLast && pipeline.route.steps && Array.isArray(record.journal);
}

function sizeOfRow(ending: Ending): number {
  const { size, record } = ending.delivery;
  return size + (keepsTimeline(ending) ? sizeOf({ journal: record.journal }) : 0);
}

/** A timeline only counts the children, and each of them has its result in a row of its own. */
function withoutChildResult(entry: Entry): Entry {
  // An entry of a damaged journal may be anything.
  if ((entry as Entry | null)?.kind !== 'child') return entry;
  const { kind, name, at, index, outcome } = entry as ChildEntry;
  return { kind, name, at, index, outcome };
}

/**
 * Copies the payload, because the handler may change the message that it is given. A damaged
 * payload, which may not be an object at all, is copied as `{}`.
 */
function copyOf(payload: Payload | null): Payload {
  try {
    return decodePayload(encodePayload(payload ?? {})) ?? {};
  } catch {
    return {};
  }
}

function errorOf(thrown: unknown): Details['error'] {
  const { message, stack } = toFailure(thrown, 0);
  return stack === undefined ? { message } : { message, stack };
}

/** Leaves out a result that is too large, or that cannot be stored. */
function resultOf(result: unknown): Pick<Details, 'value' | 'resultOmitted'> {
  try {
    return toValue(result, MAX_RESULT_BYTES, 'result');
  } catch (error) {
    return { resultOmitted: toFailure(error, 0).message };
  }
}
