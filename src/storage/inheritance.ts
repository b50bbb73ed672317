// A stored message inherits three things from the record that it replaces: a pause, the period of
// `oncePer`, and the time from which `maxWait` counts. All three are in its `terms`:
//
// - `maxWait`: storing an id again and again can postpone its message, but to no later than
//   `since + maxWait`.
// - `since`: the time of the first of those stores. In the requested record, it is the time of the
//   present store. It is inherited only from a message that has not started.
// - `storedAt`: the time of the present store, set only if the message is due before that, as
//   `maxWait` can make it. `expiresAfter` then counts from it, so the message does not expire at
//   once.
// - `markedUntil`: the end of the `oncePer` period.
// - `paused`: set while the message is paused. Its `visibleAt` is the time to restore on a resume.
import { isDeclared } from '../core/message/declared-id.js';
import { isTime } from '../core/schedule/schedule.js';
import { firstVisibleAt, PAUSED_UNTIL } from '../core/terms/start.js';
import { termsOf, withoutUndefined } from '../core/terms/terms.js';
import { Format, formatFor } from './formats.js';
import { hasBeenSuspended } from './journal.js';
import { stateOf, type Existing, type MessageRecord } from './record.js';
import type { Beginning } from './storage.js';

/**
 * Returns whether `asked` must be ignored, because it has `oncePer` and the period of the stored
 * record has not ended.
 */
export function isWithinOncePer(asked: MessageRecord, existing: Existing, now: number): boolean {
  return asked.terms?.markedUntil !== undefined && (termsOf(existing).markedUntil ?? 0) > now;
}

/** Compares `jitter` and `expiresAfter`, the only terms that a caller can give a schedule. */
export function hasSameTerms({ terms }: MessageRecord, existing: Existing): boolean {
  const { jitter, expiresAfter } = termsOf(existing);
  return terms?.jitter === jitter && terms?.expiresAfter === expiresAfter;
}

/**
 * Returns how the requested record `asked` begins when it replaces `existing`, if there is one.
 * `begins` is how it would begin if neither had terms.
 */
export function beginningWithTerms(
  asked: MessageRecord,
  begins: Beginning,
  existing: Existing | undefined,
  now: number,
): Beginning {
  if (begins.dueAt === null) return begins;
  const old = existing ? termsOf(existing) : {};
  const terms = { ...asked.terms };
  let { dueAt } = begins;
  if (terms.maxWait !== undefined) {
    if (existing && isUnstarted(existing, now)) {
      terms.since = Math.min(old.since ?? Infinity, terms.since!);
    }
    dueAt = Math.min(dueAt, terms.since! + terms.maxWait);
    const storedAt = asked.terms!.since!;
    if (dueAt < storedAt) terms.storedAt = storedAt;
  }
  if (old.markedUntil! > now) terms.markedUntil = old.markedUntil;

  let visibleAt = firstVisibleAt({ ...asked, dueAt, terms });
  if (old.paused && existing!.format !== Format.mark) {
    // The saved time belonged to the replaced version. A resume uses the later of the saved time
    // and the record's own planned start, so 0 makes it use the planned start.
    terms.paused = { ...old.paused, visibleAt: 0 };
    // A paused declared schedule keeps its `visibleAt`, and is put off when it is claimed. So does
    // the successor of a running message, because a resume cannot move a record that is leased.
    if (!isDeclared(asked) && stateOf(existing!, now) !== 'running') visibleAt = PAUSED_UNTIL;
  }
  const beginning = { ...begins, dueAt, visibleAt, terms: withoutUndefined(terms) };
  return { ...beginning, format: formatFor({ ...asked, ...beginning }) };
}

function isUnstarted(existing: Existing, now: number): boolean {
  const { format, attempts, firstTriedAt, summary } = existing;
  return (
    format !== Format.mark &&
    attempts === 0 &&
    !isTime(firstTriedAt) &&
    // A message with steps has no attempts while it waits, though it has started.
    !hasBeenSuspended(summary) &&
    stateOf(existing, now) !== 'dead'
  );
}
