// What `runNow`, `reschedule`, `pause` and `resume` make of a record.
import { passes } from '../core/input/values.js';
import { isDeclared } from '../core/message/declared-id.js';
import { checkSchedule } from '../core/schedule/check.js';
import { withAddition, withMove, type Place } from '../core/schedule/edit.js';
import { isTime, NEVER } from '../core/schedule/schedule.js';
import { firstVisibleAt, PAUSED_UNTIL, startFrom } from '../core/terms/start.js';
import { areSound, withoutBlanks, type Terms } from '../core/terms/terms.js';
import { progressOf } from '../engine/settle/settlement.js';
import { formatFor } from '../storage/formats.js';
import { endOf, entriesOf, hasAdvanced, openWaitOf } from '../storage/journal.js';
import { stateOf, type MessageRecord } from '../storage/record.js';
import type { MovedProgress } from '../storage/storage.js';

export function progressToRunNow(stored: MessageRecord, now: number): MovedProgress {
  return underTerms(stored, 'forced', (record) => {
    if (record.visibleAt <= now) return progressOf(record);
    const place = placeOf(record, now);
    if (!place) return moving(record, now, now);
    // One that is snoozed stays the occurrence that it is, and so passes over no other.
    if (record.dueAt <= now) return { ...progressOf(record), visibleAt: now };
    return { ...moving(record, now, now), schedule: withAddition(place) };
  });
}

/** Ends the wait of a batch that is not full. `isHurried` in the feature of batches reads this. */
export function progressToEndBatchWait(record: MessageRecord, now: number): MovedProgress {
  const progress = progressToRunNow(record, now);
  return { ...progress, visibleAt: Math.min(progress.visibleAt, progress.dueAt - 1) };
}

export function progressToMove(stored: MessageRecord, time: number, now: number): MovedProgress {
  return underTerms(stored, 'kept', (record) => moving(record, time, now));
}

export function progressToPause(record: MessageRecord, now: number): MovedProgress {
  const { visibleAt, token } = record;
  const waits = stateOf(record, now) === 'scheduled';
  const paused = { visibleAt: waits ? visibleAt : 0, ...(token && { token }) };
  return {
    ...progressOf(record),
    ...withTerms(record, { ...record.terms, paused }),
    visibleAt: waits && !isDeclared(record) ? PAUSED_UNTIL : visibleAt,
  };
}

export function progressToResume(record: MessageRecord, now: number): MovedProgress {
  const progress = {
    ...progressOf(record),
    ...withTerms(record, { ...record.terms, paused: undefined }),
  };
  if (!isBeingPaused(record, now)) return { ...progress, visibleAt: unpausedTimeOf(record) };
  return { ...progress, visibleAt: now, attempts: Math.max(0, record.attempts - 1) };
}

/** A claim that came after the pause runs nothing, and is about to put the message off for good. */
export function isBeingPaused(record: MessageRecord, now: number): boolean {
  const paused = record.terms?.paused;
  return (
    paused !== undefined && stateOf(record, now) === 'running' && paused.token !== record.token
  );
}

/** A paused message is moved as any other, and stays paused. */
function underTerms(
  record: MessageRecord,
  start: 'forced' | 'kept',
  move: (record: MessageRecord) => MovedProgress,
): MovedProgress {
  if (!record.terms || !areSound(record.terms)) return move(record);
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

/** The time that a pause remembers is that of an earlier occurrence, or none, if a run has ended since. */
function unpausedTimeOf(record: MessageRecord): number {
  const { dueAt, visibleAt, terms, attempts } = record;
  const isPutOff = terms?.paused && isDeclared(record) && attempts === 0 && visibleAt < NEVER;
  if (visibleAt !== PAUSED_UNTIL && !isPutOff) return visibleAt;
  const isDelayed = areSound(terms) && terms?.forced?.dueAt !== dueAt;
  // What it waits for may have come during the pause.
  const wait = attempts === 0 ? openWaitOf(record) : undefined;
  const remembered = Math.min(
    terms?.paused?.visibleAt ?? 0,
    wait ? endOf(record, wait).at : Infinity,
  );
  return Math.max(remembered, isDelayed ? firstVisibleAt(record) : dueAt);
}

function withTerms(record: MessageRecord, given: Terms): Pick<MovedProgress, 'format' | 'terms'> {
  const terms = withoutBlanks(given);
  return { terms: terms ?? null, format: formatFor({ ...record, terms }) };
}

/** What has been tried keeps its `dueAt`, and so its `deliveryKey`, unless it is dead and put off. */
function moving(record: MessageRecord, time: number, now: number): MovedProgress {
  const dead = stateOf(record, now) === 'dead';
  const replanned = (dead ? time > now : record.attempts === 0) && !hasAdvanced(record);
  const place = placeOf(record, now);
  return {
    ...progressOf(record),
    ...(place && { schedule: withMove(place, time) }),
    visibleAt: time,
    dueAt: replanned ? time : record.dueAt,
    attempts: dead ? 0 : record.attempts,
  };
}

/** Of a live schedule whose next occurrence has not been tried. */
function placeOf(record: MessageRecord, now: number): Place | undefined {
  const { schedule, dueAt, attempts } = record;
  const waits = attempts === 0 && stateOf(record, now) !== 'dead';
  return waits && schedule && isTime(dueAt) && passes(checkSchedule, schedule)
    ? { schedule, dueAt }
    : undefined;
}
