import type { Deadline } from '../../core/deadline.js';
import { toFailure } from '../../core/failure.js';
import { decodePayload, encodePayload, type Payload } from '../../core/message/bson.js';
import { toValue } from '../../core/message/payload.js';
import type { Delivery } from '../../engine/delivery.js';
import { failureOf, OUTCOME_NAMES } from '../../engine/outcome.js';
import type { CommitHook, Ending, Middleware, Scope } from '../../engine/pipeline.js';
import { takeBatch, weightOf } from '../../requests/batch-size.js';
import type { Requests } from '../../requests/requests.js';
import { MAX_RANK, type HistoryRow, type HistoryStorage } from '../../storage/history.js';
import { rowPlaceAt, type Details } from './rows.js';

const MAX_RESULT = 16 * 1024;

/** Shared, so that two apps in one process and on one fake clock keep the order of their starts too. */
let started = 0;

interface Attempt {
  place: string;
  startedAt: number;
  message: Payload;
  /** Any other starts later on purpose, and so is not late. */
  isFirst: boolean;
  isWritten?: boolean;
}

/** For `keepHistory`: writes the row of each attempt before its outcome, so that no ack lacks one. */
export class HistoryRecorder implements CommitHook {
  private readonly attempts = new WeakMap<Delivery, Attempt>();
  private isOpen = false;

  constructor(
    private readonly requests: Requests,
    private readonly history: HistoryStorage,
    private readonly worker: { origin: string; name: string; release: string | null },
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
    const owed = endings.filter((ending) => this.owes(ending));
    return owed.length > 0 ? this.write(owed, session, deadline) : undefined;
  }

  private begin(delivery: Delivery): Attempt {
    const startedAt = this.requests.clock.now();
    const place =
      rowPlaceAt(startedAt) +
      (started++).toString(36).padStart(8, '0') +
      this.worker.origin.slice(0, 8);
    const { payload, attempts, lastError, firstTriedAt, summary } = delivery.record;
    const isFirst = attempts === 1 && !lastError && firstTriedAt === null && !summary?.waiting;
    const attempt = { place, startedAt, isFirst, message: copyOf(payload) };
    this.attempts.set(delivery, attempt);
    return attempt;
  }

  private owes({ delivery, outcome }: Ending): boolean {
    if (!OUTCOME_NAMES[outcome.kind]) return false;
    const attempt = this.attempts.get(delivery) ?? this.begin(delivery);
    return !attempt.isWritten;
  }

  private async write(endings: Ending[], session: unknown, deadline?: Deadline): Promise<void> {
    if (!this.isOpen) await this.open(deadline);
    const queue = endings.map((ending) => ({ ending, weight: weightOf(ending.delivery.size) }));
    while (queue.length > 0) {
      const part = takeBatch(queue).map(({ ending }) => ending);
      await this.history.add(
        part.map((ending) => this.toRow(ending)),
        session,
        deadline,
      );
      // A transaction may yet be rolled back.
      for (const { delivery } of part)
        this.attempts.get(delivery)!.isWritten = deadline !== undefined;
    }
  }

  private toRow({ delivery, outcome }: Ending): HistoryRow {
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
    const ran = delivery.startedAt !== undefined;
    return {
      place,
      id: record.scheduleId ?? record.id,
      topic: record.topic,
      key: record.key ?? null,
      outcome: OUTCOME_NAMES[outcome.kind]!,
      rank: Math.min(MAX_RANK, Math.floor(-Math.log2(Math.random()) / 2)),
      lateness:
        ran && isFirst ? Math.max(0, Math.round(startedAt - record.dueAt - delivery.delay)) : null,
      duration: ran ? Math.round(delivery.duration) : null,
      details,
    };
  }
}

/** A handler may change the message that it is given. A damaged one is no object at all. */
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

function resultOf(result: unknown): { value?: unknown } {
  try {
    return toValue(result, MAX_RESULT, 'result');
  } catch {
    return {};
  }
}
