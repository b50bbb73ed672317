import { type Failure, toFailure } from '../../core/failure.js';
import { passes } from '../../core/input/values.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { checkSchedule } from '../../core/schedule/check.js';
import { lastOccurrence, occurrenceAfter } from '../../core/schedule/occurrences.js';
import { GRACE, isTime, NEVER, type Schedule } from '../../core/schedule/schedule.js';
import { withoutBlanks } from '../../core/terms/terms.js';
import type { MessageRecord, Progress } from '../../storage/record.js';
import type { Settlement } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';

/** Gives what an outcome does to the stored record, once the pipeline's rules have had their say. */
export function toSettlement(delivery: Delivery, outcome: Outcome, now: number): Settlement {
  let settlement = usualSettlement(delivery, outcome, now);
  for (const rule of delivery.pipeline.outcomeRules) {
    if (rule.settlement) settlement = rule.settlement({ delivery, outcome, settlement }, now);
  }
  return settlement;
}

/** All the policy of retries and of recurrence ends up here. */
function usualSettlement(delivery: Delivery, outcome: Outcome, now: number): Settlement {
  const { id, token, version, record } = delivery;
  const settlement: Settlement =
    record.schedule && outcome.kind === 'ack'
      ? occurrenceAck(delivery)
      : { id, token, version, progress: progressAfter(delivery, outcome, now) };
  if (outcome.kind === 'giveBack' && record.dueAt <= now) settlement.givesBack = true;
  if (record.schedule && (outcome.kind === 'dead' || outcome.kind === 'exhausted')) {
    settlement.deadOccurrence = deadOccurrence(delivery, deadProgress(record, outcome, now));
  }
  return settlement;
}

/**
 * An edit cannot know how a running occurrence will end, so the new version waits for it too. Its ack
 * must then move that version on, in place of just ending the lease.
 */
function occurrenceAck(delivery: Delivery): Settlement {
  const { id, token, record, successor } = delivery;
  const inherits = successor?.dueAt === record.dueAt && passes(checkSchedule, successor.schedule);
  const progress = inherits
    ? waitFor(timeAfter(delivery, successor.schedule!), successor.remaining)
    : nextOccurrence(delivery);
  return {
    id,
    token,
    version: (inherits ? successor : record).version,
    progress,
    sameVersion: true,
  };
}

function progressAfter(delivery: Delivery, outcome: Outcome, now: number): Progress | null {
  const { record, claimedAt } = delivery;
  if (outcome.kind === 'ack') return null;
  if (outcome.kind === 'set') return outcome.progress;

  const current = progressOf(record);
  const unspent = record.attempts - 1;
  const firstTriedAt = record.schedule || record.terms ? (record.firstTriedAt ?? claimedAt) : null;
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
    case 'putOff':
      return { ...current, visibleAt: outcome.at, attempts: unspent };
    case 'skip':
      return skipped(delivery, now);
    case 'expired':
      return record.schedule && afterExpiry(delivery, outcome.staleUpTo);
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

function nextOccurrence(delivery: Delivery): Progress | null {
  const { schedule, remaining } = delivery.record;
  if (!schedule || remaining === 1) return null;
  return waitFor(
    timeAfter(delivery, schedule),
    remaining === null ? null : remaining - 1,
    delivery.delay,
  );
}

/** One that has reached a handler counts towards `limit`, and stands for all that its ack would have. */
function afterExpiry(delivery: Delivery, staleUpTo: number): Progress | null {
  const { record, delay, startedAt } = delivery;
  // A snooze leaves only `firstTriedAt`. Under `missed: 'skip'` an untried occurrence can have that too.
  const wasSnoozed = record.firstTriedAt !== null && record.schedule!.missed !== 'skip';
  if (startedAt !== undefined || record.lastError || wasSnoozed) return nextOccurrence(delivery);
  const from = record.schedule!.missed === 'all' ? record.dueAt : Math.max(record.dueAt, staleUpTo);
  return waitFor(occurrenceAfter(record.schedule!, from), record.remaining, delay);
}

function timeAfter({ record, claimedAt, delay }: Delivery, schedule: Schedule): number | null {
  const { dueAt, attempts, firstTriedAt } = record;
  // A late run stands for all that was missed before it began, but not for what it then held up.
  const began = firstTriedAt ?? (attempts === 1 ? claimedAt : dueAt);
  return occurrenceAfter(
    schedule,
    schedule.missed === 'once' ? Math.max(dueAt, began - delay) : dueAt,
  );
}

/** Goes on to the latest occurrence that is past, if that is within its grace. */
function skipped({ record, delay }: Delivery, time: number): Progress | null {
  const [{ schedule, dueAt, remaining }, now] = [record, time - delay];
  const latest = lastOccurrence(schedule!, Math.max(dueAt, now - GRACE - 1), now);
  const coming = occurrenceAfter(schedule!, now);
  const progress = waitFor(latest ?? coming, remaining, delay);
  // It counts as tried, or in a quick schedule each would be overtaken by the next before its claim.
  if (latest !== null && coming !== null && coming - latest <= GRACE) progress!.firstTriedAt = time;
  return progress;
}

/** `null`, which deletes the schedule, when it has no occurrence left. */
function waitFor(dueAt: number | null, remaining: number | null, delay = 0): Progress | null {
  if (dueAt === null) return null;
  const visibleAt = Math.min(NEVER - 1, dueAt + delay);
  return { dueAt, visibleAt, attempts: 0, remaining, firstTriedAt: null, lastError: null };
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
function deadOccurrence({ record, deliveryKey }: Delivery, progress: Progress): MessageRecord {
  return {
    ...record,
    ...progress,
    id: `${RESERVED_PREFIX}dead:${deliveryKey}`,
    scheduleId: record.id,
    schedule: null,
    ...(record.terms && { terms: withoutBlanks({ expiresAfter: record.terms.expiresAfter }) }),
    remaining: null,
    firstTriedAt: null,
    token: null,
    leaseEnd: null,
  };
}
