// What a store takes over from the record that it replaces: a pause, a mark, and where `maxWait` counts from.
import { isDeclared } from '../core/message/declared-id.js';
import { isTime } from '../core/schedule/schedule.js';
import { firstVisibleAt, PAUSED_UNTIL } from '../core/terms/start.js';
import { termsOf, withoutBlanks } from '../core/terms/terms.js';
import { Format, formatFor } from './formats.js';
import { type MessageRecord, stateOf } from './record.js';
import type { Existing } from './rules.js';
import type { Beginning } from './storage.js';

/** Whether a store of `asked` is to be ignored. */
export function isMarked(asked: MessageRecord, existing: Existing, now: number): boolean {
  return asked.terms?.markedUntil !== undefined && (termsOf(existing).markedUntil ?? 0) > now;
}

export function hasSameTerms({ terms }: MessageRecord, existing: Existing): boolean {
  const { jitter, expiresAfter } = termsOf(existing);
  return terms?.jitter === jitter && terms?.expiresAfter === expiresAfter;
}

/** How `asked` begins in place of `existing`, or of none. `begins` is that, but for its terms. */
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
    if (existing && isUnstarted(existing, now))
      terms.since = Math.min(old.since ?? Infinity, terms.since!);
    dueAt = Math.min(dueAt, terms.since! + terms.maxWait);
    const storedAt = asked.terms!.since!;
    if (dueAt < storedAt) terms.storedAt = storedAt;
  }
  if (old.markedUntil! > now) terms.markedUntil = old.markedUntil;

  let visibleAt = firstVisibleAt({ ...asked, dueAt, terms });
  if (old.paused && existing!.format !== Format.mark) {
    terms.paused = { ...old.paused, visibleAt: 0 };
    if (!isDeclared(asked)) visibleAt = PAUSED_UNTIL;
  }
  const own = { ...begins, dueAt, visibleAt, terms: withoutBlanks(terms) };
  return { ...own, format: formatFor({ ...asked, ...own }) };
}

function isUnstarted(existing: Existing, now: number): boolean {
  const { format, attempts, firstTriedAt, summary } = existing;
  return (
    format !== Format.mark &&
    attempts === 0 &&
    !isTime(firstTriedAt) &&
    // A message with steps has no attempts while it waits, though it has started.
    summary?.waiting === undefined &&
    stateOf(existing, now) !== 'dead'
  );
}
