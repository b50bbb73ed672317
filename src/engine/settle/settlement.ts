// Turns an outcome into a settlement. A schedule is one record, whose `dueAt` is its present
// occurrence, so finishing an occurrence moves that record on to the next. These fields matter
// here:
//
// - `remaining`: how many occurrences a schedule with a `limit` has left, including the present
//   one. It is `null` if there is no limit.
// - `firstTriedAt`: when the occurrence was first claimed, stored at a retry or a snooze. While it
//   is set, `missed: 'skip'` does not skip the occurrence. A one-off with terms stores it too, so
//   that `maxWait` can tell that the message has started.
// - `sameVersion`: tells the backend to write nothing, and so keep the lease, if the record has
//   been replaced. `Settler` then reads the new version and computes the settlement again.
// - `givesBack`: a hint that the settlement only undoes the claim, which lets a backend use a
//   cheaper write.
//
// A schedule's `missed` option says which overdue occurrences run: `'all'` of them, one for all
// (`'once'`), or none (`'skip'`). `GRACE` is the minute by which an occurrence may be late before
// it counts as missed.
import { type Failure, toFailure } from '../../core/failure.js';
import { passes } from '../../core/input/values.js';
import { DEAD_OCCURRENCE_PREFIX } from '../../core/message/derived-id.js';
import { checkSchedule } from '../../core/schedule/check.js';
import { lastOccurrence, occurrenceAfter } from '../../core/schedule/occurrences.js';
import { GRACE, isTime, NEVER, type Schedule } from '../../core/schedule/schedule.js';
import { withoutUndefined } from '../../core/terms/terms.js';
import type { MessageRecord, Progress } from '../../storage/record.js';
import type { Settlement } from '../../storage/storage.js';
import type { Delivery } from '../delivery.js';
import type { Outcome } from '../outcome.js';

/** Returns the write that stores an outcome, with the pipeline's outcome rules applied. */
export function toSettlement(delivery: Delivery, outcome: Outcome, now: number): Settlement {
  let settlement = baseSettlement(delivery, outcome, now);
  for (const rule of delivery.pipeline.outcomeRules) {
    if (rule.settlement) settlement = rule.settlement({ delivery, outcome, settlement }, now);
  }
  return settlement;
}

/**
 * Returns the settlement before any outcome rule. It applies the policy for retries and schedules.
 */
function baseSettlement(delivery: Delivery, outcome: Outcome, now: number): Settlement {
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
 * Returns the settlement for the ack of an occurrence, which moves the schedule to its next one.
 *
 * If the schedule is stored again (edited) during the run, the new version, `successor`, may keep
 * the running occurrence's `dueAt`, because the edit cannot know whether that run will succeed.
 * Only ending the lease would then deliver the same occurrence again. So in that case (`inherits`)
 * the settlement names the successor's version, and takes the next time from the successor's
 * schedule. `sameVersion` detects an edit that this process does not know of yet.
 */
function occurrenceAck(delivery: Delivery): Settlement {
  const { id, token, record, successor } = delivery;
  const inherits = successor?.dueAt === record.dueAt && passes(checkSchedule, successor.schedule);
  const progress = inherits
    ? progressAt(nextDueAt(delivery, successor.schedule!), successor.remaining)
    : nextOccurrence(delivery);
  return {
    id,
    token,
    version: (inherits ? successor : record).version,
    progress,
    sameVersion: true,
  };
}

/** Returns the record's `Progress` after this outcome, or `null` if the record is to be deleted. */
function progressAfter(delivery: Delivery, outcome: Outcome, now: number): Progress | null {
  const { record, claimedAt } = delivery;
  if (outcome.kind === 'ack' || outcome.kind === 'cancelled') return null;
  if (outcome.kind === 'set') return outcome.progress;

  const current = progressOf(record);
  const attemptsBeforeClaim = record.attempts - 1;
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
      return { ...current, firstTriedAt, visibleAt: outcome.at, attempts: attemptsBeforeClaim };
    case 'giveBack':
      return {
        ...current,
        visibleAt: Math.min(record.dueAt, now),
        attempts: attemptsBeforeClaim,
      };
    case 'putOff':
      return { ...current, visibleAt: outcome.at, attempts: attemptsBeforeClaim };
    case 'skip':
      return afterSkip(delivery, now);
    case 'expired':
      return record.schedule && afterExpiry(delivery, outcome.staleUpTo);
    case 'dead':
    case 'exhausted':
      return record.schedule ? nextOccurrence(delivery) : deadProgress(record, outcome, now);
    case 'unreadable': {
      // Replace damaged values with ones that every backend can write, because a refused settlement
      // would delay the rest of its batch.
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
  return progressAt(
    nextDueAt(delivery, schedule),
    remaining === null ? null : remaining - 1,
    delivery.delay,
  );
}

/**
 * Returns the progress of a schedule whose occurrence has expired. An occurrence that has reached a
 * handler counts towards `limit`, and the schedule advances as it would after an ack.
 */
function afterExpiry(delivery: Delivery, staleUpTo: number): Progress | null {
  const { record, delay, startedAt } = delivery;
  // A snooze restores `attempts` and stores no error, so only `firstTriedAt` shows that a handler
  // has had this occurrence. With `missed: 'skip'`, `afterSkip` also sets that field on occurrences
  // that have never run, so there it is not taken as a sign of a snooze.
  const wasSnoozed = record.firstTriedAt !== null && record.schedule!.missed !== 'skip';
  if (startedAt !== undefined || record.lastError || wasSnoozed) return nextOccurrence(delivery);
  const from = record.schedule!.missed === 'all' ? record.dueAt : Math.max(record.dueAt, staleUpTo);
  return progressAt(occurrenceAfter(record.schedule!, from), record.remaining, delay);
}

/** Returns the time of the occurrence that follows this delivery's, or `null` if there is none. */
function nextDueAt({ record, claimedAt, delay }: Delivery, schedule: Schedule): number | null {
  const { dueAt, attempts, firstTriedAt } = record;
  // With `missed: 'once'`, a late run covers all the occurrences that were missed before it first
  // began. It does not cover those that fell due while it was running or being retried.
  const began = firstTriedAt ?? (attempts === 1 ? claimedAt : dueAt);
  return occurrenceAfter(
    schedule,
    schedule.missed === 'once' ? Math.max(dueAt, began - delay) : dueAt,
  );
}

/**
 * Returns the progress of a schedule whose missed occurrence is skipped. It advances to the latest
 * past occurrence if that is at most `GRACE` ago, and otherwise to the next future one.
 */
function afterSkip({ record, delay }: Delivery, time: number): Progress | null {
  const { schedule, dueAt, remaining } = record;
  const now = time - delay;
  const latest = lastOccurrence(schedule!, Math.max(dueAt, now - GRACE - 1), now);
  const coming = occurrenceAfter(schedule!, now);
  const progress = progressAt(latest ?? coming, remaining, delay);
  // The start checks also skip an occurrence as soon as the one after it is due. If occurrences are
  // at most `GRACE` apart, that could happen to `latest` before it is claimed, and again to each
  // later one, so that none would run. Those checks never skip an occurrence with `firstTriedAt`,
  // so set it here, although `latest` has not been tried.
  if (latest !== null && coming !== null && coming - latest <= GRACE) progress!.firstTriedAt = time;
  return progress;
}

/**
 * Returns the progress of a schedule whose next occurrence is at `dueAt`. If it has none left, it
 * returns `null`, which deletes the schedule.
 */
function progressAt(dueAt: number | null, remaining: number | null, delay = 0): Progress | null {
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

/**
 * Returns the dead message that is stored for a failed occurrence. Its id is derived from the
 * occurrence, so a repeated write leaves only one record.
 */
function deadOccurrence({ record, deliveryKey }: Delivery, progress: Progress): MessageRecord {
  return {
    ...record,
    ...progress,
    id: DEAD_OCCURRENCE_PREFIX + deliveryKey,
    scheduleId: record.id,
    schedule: null,
    ...(record.terms && { terms: withoutUndefined({ expiresAfter: record.terms.expiresAfter }) }),
    remaining: null,
    firstTriedAt: null,
    token: null,
    leaseEnd: null,
  };
}
