// Implements `oncePer`. When such a message is finished, a mark stays under its id until the period
// has ended, so that another store with `oncePer` is ignored. The same mark may keep an outcome for
// `keepResult`, for a shorter or a longer time.
import type { StartGuard, OutcomeRule } from '../../engine/pipeline.js';
import { isMark } from '../../storage/formats.js';
import { outcomeKeptUntil } from '../../storage/marks.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Settlement } from '../../storage/storage.js';

/**
 * Turns the settlement that would delete a message into one that leaves its mark. It also empties a
 * mark that is put off for its period, once the time of its outcome is up.
 */
export const LEAVE_MARK: OutcomeRule = {
  settlement({ delivery: { record }, settlement }, now) {
    const markedUntil = record.terms?.markedUntil ?? 0;
    if (markedUntil <= now) return settlement;
    const keptUntil = outcomeKeptUntil(record);
    const hasOldOutcome = isMark(record) && keptUntil > 0 && keptUntil <= now;
    if (settlement.progress && !hasOldOutcome) return settlement;
    return leavingMark(settlement, record, markedUntil);
  },
};

/** Deletes a claimed mark if it has no effect any more, and otherwise puts it off. */
export const MARK_GUARD: StartGuard = {
  check({ record }, now) {
    if (!isMark(record)) return undefined;
    const ends = [outcomeKeptUntil(record), record.terms?.markedUntil ?? 0];
    const at = ends.find((end) => end > now);
    return at === undefined ? { kind: 'set', progress: null } : { kind: 'putOff', at };
  },
};

/** Returns a settlement that turns the record into a mark, which is next claimed at `until`. */
export function leavingMark(
  settlement: Settlement,
  { dueAt }: MessageRecord,
  until: number,
  markPayload: Settlement['markPayload'] = {},
): Settlement {
  const progress = {
    dueAt,
    visibleAt: until,
    attempts: 0,
    remaining: null,
    firstTriedAt: null,
    lastError: null,
  };
  return { ...settlement, progress, leavesMark: true, markPayload };
}
