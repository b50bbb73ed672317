import { isDeclared } from '../../core/message/declared-id.js';
import { expiryOf, firstStartOf, PAUSED_UNTIL, startFrom } from '../../core/terms/start.js';
import type { Delivery } from '../../engine/delivery.js';
import { GIVE_BACK } from '../../engine/outcome.js';
import type { StartGuard, OutcomeRule } from '../../engine/pipeline.js';
import { entriesOf, hasAdvanced } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';

/** A paused schedule that is declared stays in reach of a process that knows of no pause. */
const DECLARED_WAIT = 60_000;

/**
 * Keeps each message to its terms. A store sets `visibleAt` by them, so that waiting costs nothing,
 * but an outage or a lapsed lease can bring a message up at any time. So this has the last word.
 */
export const TERMS_GUARD: StartGuard = {
  delayOf: ({ record }) => (record.terms ? firstStartOf(record) - record.dueAt : 0),

  check(delivery, now) {
    const { record, pipeline } = delivery;
    if (!record.terms && pipeline.route.expiresAfter === undefined) return undefined;
    if (record.terms?.paused) {
      return { kind: 'putOff', at: isDeclared(record) ? now + DECLARED_WAIT : PAUSED_UNTIL };
    }

    const expiry = lastStartOf(delivery);
    if (now > expiry) return { kind: 'expired', staleUpTo: now - (expiry - record.dueAt) - 1 };
    if (isForced(record)) return undefined;
    // A message that has been tried can be moved to before its due time, so only a new one waits for that.
    const waitsForFirstStart = isUntried(record) && delivery.delay > 0;
    const start = startFrom(record, waitsForFirstStart ? Math.max(now, firstStartOf(record)) : now);
    return start > now ? { kind: 'putOff', at: Math.min(start, expiry + 1) } : undefined;
  },
};

/**
 * Gives back a message that was replaced before it started. A successor with `maxWait` counts its
 * cap from its own store, so in that case the claimed version is still owed its run.
 */
export const REPLACED_GUARD: StartGuard = {
  check({ successor }) {
    return successor && successor.terms?.maxWait === undefined ? GIVE_BACK : undefined;
  },
};

/** Moves a retry into the message's window, or drops the message if the retry would come too late. */
export const RETRY_WITHIN_TERMS: OutcomeRule = {
  outcome(delivery, outcome) {
    if (outcome.kind !== 'retry') return outcome;
    const { record } = delivery;
    const at = startFrom(record, outcome.at);
    if (at <= lastStartOf(delivery)) return { ...outcome, at };
    return { kind: 'expired', staleUpTo: record.dueAt, failed: { error: outcome.error } };
  },
};

/** A message whose steps have begun never expires, because its work is half done. */
function lastStartOf({ record, pipeline }: Delivery): number {
  if (record.journal && hasAdvanced(record)) return Infinity;
  return expiryOf(record, pipeline.route.expiresAfter);
}

function isForced(record: MessageRecord): boolean {
  const { dueAt, attempt, waits = 0 } = record.terms?.forced ?? {};
  return (
    dueAt === record.dueAt &&
    attempt === record.attempts &&
    waits === entriesOf(record, 'wait').length
  );
}

function isUntried({ attempts, lastError }: MessageRecord): boolean {
  return attempts === 1 && !lastError;
}
