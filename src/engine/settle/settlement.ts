import { toFailure, type Failure } from '../../core/failure.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { occurrenceAfter } from '../../core/schedule/occurrences.js';
import { GRACE, isTime, NEVER } from '../../core/schedule/schedule.js';
import type { MessageRecord, Progress } from '../../storage/record.js';
import type { Settlement } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';

/** An occurrence right on the edge of the grace would be over it by the time it is claimed. */
const SKIP_MARGIN = 250;

/** What an outcome does to the stored record. All retry and recurrence policy ends up here. */
export function toSettlement(delivery: Delivery, outcome: Outcome, now: number): Settlement {
  const { id, token, version, record } = delivery;
  const progress = progressAfter(delivery, outcome, now);
  const settlement: Settlement = { id, token, version, progress };
  if (record.schedule && (outcome.kind === 'dead' || outcome.kind === 'exhausted')) {
    settlement.deadOccurrence = deadOccurrence(delivery, deadProgress(record, outcome, now));
  }
  return settlement;
}

function progressAfter(delivery: Delivery, outcome: Outcome, now: number): Progress | null {
  const { record, claimedAt } = delivery;
  if (outcome.kind === 'ack') return nextOccurrence(delivery);

  const current = progressOf(record);
  const unspent = record.attempts - 1;
  const firstTriedAt = record.schedule ? (record.firstTriedAt ?? claimedAt) : null;
  switch (outcome.kind) {
    case 'retry':
      return {
        ...current,
        firstTriedAt,
        visibleAt: outcome.at,
        lastError: toFailure(outcome.error, now),
      };
    case 'snooze':
      return { ...current, firstTriedAt, visibleAt: outcome.at, attempts: unspent };
    case 'giveBack':
      return {
        ...current,
        visibleAt: Math.min(record.dueAt, now),
        attempts: unspent,
      };
    case 'skip':
      return waitFor(
        occurrenceAfter(record.schedule!, Math.max(record.dueAt, now - GRACE + SKIP_MARGIN)),
        record.remaining,
      );
    case 'dead':
    case 'exhausted':
      return record.schedule ? nextOccurrence(delivery) : deadProgress(record, outcome, now);
    case 'unreadable': {
      // Only what every backend can write, as a refused settlement would hold up its batch.
      const dueAt = isTime(record.dueAt) ? record.dueAt : now;
      const remaining = Number.isSafeInteger(record.remaining ?? 0) ? record.remaining : 0;
      const attempts = Math.max(0, Math.floor(record.attempts) - 1) || 0;
      const dead = deadProgress(record, outcome, now);
      return { ...dead, dueAt, attempts, remaining, firstTriedAt: null };
    }
  }
}

function nextOccurrence({ record, claimedAt }: Delivery): Progress | null {
  const { schedule, dueAt, attempts, remaining } = record;
  if (!schedule || remaining === 1) return null;
  // A late run stands for all that was missed before it began, but not for what it then held up.
  const began = record.firstTriedAt ?? (attempts === 1 ? claimedAt : dueAt);
  const after = schedule.missed === 'once' ? Math.max(dueAt, began) : dueAt;
  return waitFor(occurrenceAfter(schedule, after), remaining === null ? null : remaining - 1);
}

/** `null`, which deletes the schedule, when it has no occurrence left. */
function waitFor(dueAt: number | null, remaining: number | null): Progress | null {
  if (dueAt === null) return null;
  return { dueAt, visibleAt: dueAt, attempts: 0, remaining, firstTriedAt: null, lastError: null };
}

export function progressOf(record: MessageRecord): Progress {
  const { dueAt, visibleAt, attempts, remaining, firstTriedAt, lastError } = record;
  return { dueAt, visibleAt, attempts, remaining, firstTriedAt, lastError };
}

function deadProgress(
  record: MessageRecord,
  { kind, error }: Extract<Outcome, { error: unknown }>,
  now: number,
): Progress {
  const lastError: Failure =
    kind === 'dead' ? toFailure(error, now) : { message: toFailure(error, now).message, at: now };
  const attempts = kind === 'dead' ? record.attempts : record.attempts - 1;
  return { ...progressOf(record), visibleAt: NEVER, attempts, lastError };
}

/** Its id follows from the occurrence, so that writing it twice leaves one. */
function deadOccurrence({ record, key }: Delivery, progress: Progress): MessageRecord {
  return {
    ...record,
    ...progress,
    id: `${RESERVED_PREFIX}dead:${key}`,
    scheduleId: record.id,
    schedule: null,
    remaining: null,
    firstTriedAt: null,
    token: null,
    leaseEnd: null,
  };
}
