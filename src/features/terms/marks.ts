// Implements `oncePer`. When such a message is finished, a mark stays under its id until the period
// has ended, so that another store with `oncePer` is ignored.
import type { StartGuard, OutcomeRule } from '../../engine/pipeline.js';
import { isMark } from '../../storage/formats.js';

/** Turns the settlement that would delete a message into one that leaves its mark. */
export const LEAVE_MARK: OutcomeRule = {
  settlement({ delivery: { record }, settlement }, now) {
    const markedUntil = record.terms?.markedUntil ?? 0;
    if (settlement.progress || markedUntil <= now) return settlement;
    const progress = {
      dueAt: record.dueAt,
      visibleAt: markedUntil,
      attempts: 0,
      remaining: null,
      firstTriedAt: null,
      lastError: null,
    };
    return { ...settlement, progress, leavesMark: true };
  },
};

/** Deletes a claimed mark if its period has ended, and otherwise puts it off until then. */
export const MARK_GUARD: StartGuard = {
  check({ record }, now) {
    if (!isMark(record)) return undefined;
    const until = record.terms?.markedUntil ?? 0;
    return until > now ? { kind: 'putOff', at: until } : { kind: 'set', progress: null };
  },
};
