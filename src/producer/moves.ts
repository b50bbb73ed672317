// Computes the fields that `runNow`, `reschedule`, `pause` and `resume` write to a record.
import { passes } from '../core/input/values.js';
import { isDeclared } from '../core/message/declared-id.js';
import { checkSchedule } from '../core/schedule/check.js';
import { withAddition, withMove, type SchedulePosition } from '../core/schedule/edit.js';
import { isTime, NEVER } from '../core/schedule/schedule.js';
import { firstVisibleAt, PAUSED_UNTIL, startFrom } from '../core/terms/start.js';
import { areValidTerms, withoutUndefined, type Terms } from '../core/terms/terms.js';
import { progressOf } from '../engine/settle/settlement.js';
import { formatFor } from '../storage/formats.js';
import { endOf, entriesOf, hasAdvanced, openWaitOf } from '../storage/journal.js';
import { stateOf, type MessageRecord } from '../storage/record.js';
import type { MovedProgress } from '../storage/storage.js';

/**
 * Makes a message due now, regardless of its `jitter` and `window`. A schedule whose next
 * occurrence lies in the future gets one extra occurrence, and keeps the planned one.
 */
export function progressToRunNow(stored: MessageRecord, now: number): MovedProgress {
  return moveWithTerms(stored, 'forced', (record) => {
    if (record.visibleAt <= now) return progressOf(record);
    const occurrence = untriedOccurrenceOf(record, now);
    if (!occurrence) return moveTo(record, now, now);
    // This occurrence is past its `dueAt` but was put off, as by a snooze. Only make it visible: it
    // remains the same occurrence, so no other is skipped.
    if (record.dueAt <= now) return { ...progressOf(record), visibleAt: now };
    return { ...moveTo(record, now, now), schedule: { ...withAddition(occurrence), addedAt: now } };
  });
}

/**
 * Implements `runNow` for a message whose batch is still filling. It sets `visibleAt` before
 * `dueAt` purely as a signal. `isForcedByRunNow` in the batches feature reads that signal, and the
 * batch then starts without sitting out its `wait`.
 */
export function progressToEndBatchWait(record: MessageRecord, now: number): MovedProgress {
  const progress = progressToRunNow(record, now);
  return { ...progress, visibleAt: Math.min(progress.visibleAt, progress.dueAt - 1) };
}

/** Moves a message to `time`. Its `jitter` and `window` still apply. */
export function progressToMove(stored: MessageRecord, time: number, now: number): MovedProgress {
  return moveWithTerms(stored, 'kept', (record) => moveTo(record, time, now));
}

/**
 * Pauses one message. `terms.paused` saves its `visibleAt`, for `resume`, and the token of its
 * current lease, for `isBeingPaused`.
 */
export function progressToPause(record: MessageRecord, now: number): MovedProgress {
  const { visibleAt, token } = record;
  const isScheduled = stateOf(record, now) === 'scheduled';
  const paused = { visibleAt: isScheduled ? visibleAt : 0, ...(token && { token }) };
  return {
    ...progressOf(record),
    ...withTerms(record, { ...record.terms, paused }),
    visibleAt: isScheduled && !isDeclared(record) ? PAUSED_UNTIL : visibleAt,
  };
}

export function progressToResume(record: MessageRecord, now: number): MovedProgress {
  const progress = {
    ...progressOf(record),
    ...withTerms(record, { ...record.terms, paused: undefined }),
  };
  if (!isBeingPaused(record, now)) return { ...progress, visibleAt: unpausedTimeOf(record) };
  // A record with no attempt has replaced the claimed one, and has a planned start of its own.
  if (record.attempts === 0) return { ...progress, visibleAt: firstVisibleAt(record) };
  // The claim counted an attempt but runs no handler, so that attempt is not used up.
  return { ...progress, visibleAt: now, attempts: record.attempts - 1 };
}

/**
 * Whether the message was claimed after it was paused. Such a claim runs no handler, and its holder
 * is about to put the message off until it is resumed.
 */
export function isBeingPaused(record: MessageRecord, now: number): boolean {
  const paused = record.terms?.paused;
  return (
    paused !== undefined && stateOf(record, now) === 'running' && paused.token !== record.token
  );
}

/**
 * Applies `move`, and then the record's terms. `start` says what becomes of `jitter` and `window`:
 * with `'kept'` they stay in force and may delay the new time, and with `'forced'` the next attempt
 * is exempt from them. A paused message is moved like any other, and stays paused.
 */
function moveWithTerms(
  record: MessageRecord,
  start: 'forced' | 'kept',
  move: (record: MessageRecord) => MovedProgress,
): MovedProgress {
  if (!record.terms || !areValidTerms(record.terms)) return move(record);
  const progress = move({ ...record, visibleAt: unpausedTimeOf(record) });
  const { dueAt, attempts } = progress;
  const terms: Terms = { ...record.terms, forced: undefined };
  let { visibleAt } = progress;
  if (start === 'kept') {
    visibleAt =
      visibleAt === dueAt ? firstVisibleAt({ ...record, dueAt }) : startFrom(record, visibleAt);
  } else if (terms.window ?? terms.jitter) {
    const waits = entriesOf(record, 'wait').length;
    terms.forced = { dueAt, attempt: attempts + 1, ...(waits > 0 && { waits }) };
  }
  if (terms.paused) terms.paused = { visibleAt };
  if (terms.paused && !isDeclared(record)) visibleAt = PAUSED_UNTIL;
  return { ...progress, ...withTerms(record, terms), visibleAt };
}

/**
 * Returns the `visibleAt` that the record would have without its pause. That is normally the time
 * saved in `terms.paused`. But the saved time is 0 if the message was running or dead when it was
 * paused, or has been replaced since, and a schedule may have moved on to a later occurrence. So
 * the result is never before the record's planned start.
 */
function unpausedTimeOf(record: MessageRecord): number {
  const { dueAt, visibleAt, terms, attempts } = record;
  // A paused declared schedule never gets `PAUSED_UNTIL`, so that 0.1.0 can still claim it. Each
  // claim puts it off by a minute instead. Its `visibleAt` may therefore come from the pause too,
  // and must be computed again, unless it is dead or has been tried.
  const isPutOff = terms?.paused && isDeclared(record) && attempts === 0 && visibleAt < NEVER;
  if (visibleAt !== PAUSED_UNTIL && !isPutOff) return visibleAt;
  // A message that was cancelled during the pause no longer waits for anything.
  const [cancel] = entriesOf(record, 'cancel');
  if (cancel) return cancel.at;
  const isDelayed = areValidTerms(terms) && terms?.forced?.dueAt !== dueAt;
  // The notice or the children that the message waits for may have arrived during the pause.
  const wait = attempts === 0 ? openWaitOf(record) : undefined;
  const remembered = Math.min(
    terms?.paused?.visibleAt ?? 0,
    wait ? endOf(record, wait).at : Infinity,
  );
  return Math.max(remembered, isDelayed ? firstVisibleAt(record) : dueAt);
}

function withTerms(record: MessageRecord, given: Terms): Pick<MovedProgress, 'format' | 'terms'> {
  const terms = withoutUndefined(given);
  return { terms: terms ?? null, format: formatFor({ ...record, terms }) };
}

/**
 * Makes the record visible at `time`. `dueAt`, and with it the `deliveryKey`, changes to `time` in
 * only two cases: the message is live and untried, or it is dead and is moved into the future. Even
 * then both stay as they are if the message has finished a step or begun a wait.
 */
function moveTo(record: MessageRecord, time: number, now: number): MovedProgress {
  const dead = stateOf(record, now) === 'dead';
  const replanned = (dead ? time > now : record.attempts === 0) && !hasAdvanced(record);
  const occurrence = untriedOccurrenceOf(record, now);
  return {
    ...progressOf(record),
    ...(occurrence && { schedule: withMove(occurrence, time) }),
    visibleAt: time,
    dueAt: replanned ? time : record.dueAt,
    attempts: dead ? 0 : record.attempts,
  };
}

/**
 * Returns the schedule and the time of its next occurrence, if the record is a valid schedule that
 * is not dead and that occurrence has not been tried.
 */
function untriedOccurrenceOf(record: MessageRecord, now: number): SchedulePosition | undefined {
  const { schedule, dueAt, attempts } = record;
  const isUntried = attempts === 0 && stateOf(record, now) !== 'dead';
  return isUntried && schedule && isTime(dueAt) && passes(checkSchedule, schedule)
    ? { schedule, dueAt }
    : undefined;
}
