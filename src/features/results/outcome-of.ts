import { fromValue } from '../../core/message/payload.js';
import { termsOf } from '../../core/terms/terms.js';
import { isMark } from '../../storage/formats.js';
import { outcomeKeptUntil, type KeptOutcome } from '../../storage/marks.js';
import { stateOf, type MessageRecord } from '../../storage/record.js';

/** How a message with `keepResult` has ended, as `result` returns it. */
export type MessageOutcome<T = unknown> =
  | {
      outcome: 'acked';
      /** The value that the handler returned. */
      result: T;
      /** Present only if that value could not be stored. It gives the reason. */
      resultOmitted?: string;
    }
  | { outcome: 'dead' | 'expired' | 'removed'; error: { message: string } };

const DEFAULT_ERRORS = {
  dead: 'The message is dead.',
  expired: 'The message expired.',
  removed: 'The message was removed.',
};

/**
 * Returns the outcome that a stored record stands for. It is `'pending'` for a message with
 * `keepResult` that has not ended, and `'none'` if the record neither has nor will have an outcome.
 */
export function outcomeOf(record: MessageRecord, now: number): MessageOutcome | 'pending' | 'none' {
  if (termsOf(record).keepResult === undefined) return 'none';
  if (!isMark(record)) {
    if (stateOf(record, now) !== 'dead') return 'pending';
    return failure('dead', record.lastError?.message);
  }
  if (outcomeKeptUntil(record) <= now) return 'none';

  const kept = record.payload as KeptOutcome;
  if (kept.outcome !== 'acked') {
    return failure(kept.outcome, kept.error ?? record.lastError?.message);
  }
  const omitted = kept.omitted !== undefined && { resultOmitted: kept.omitted };
  return { outcome: 'acked', result: fromValue(kept), ...omitted };
}

function failure(outcome: keyof typeof DEFAULT_ERRORS, message?: string): MessageOutcome {
  return { outcome, error: { message: message ?? DEFAULT_ERRORS[outcome] } };
}
