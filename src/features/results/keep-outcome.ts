// Implements `keepResult`. The settlement that would delete such a message turns it into a mark,
// with the outcome as its payload. So the outcome is written with the ack, and a later store of the
// id replaces it in the same write, which is why `result` can never give an older version's
// outcome. A removal leaves such a mark too (see `markLeftBy`), and a dead message is its own
// outcome.
import { toFailure } from '../../core/failure.js';
import { toValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { termsOf } from '../../core/terms/terms.js';
import type { Warn } from '../../core/warnings.js';
import type { Outcome } from '../../engine/outcome.js';
import type { Ending, OutcomeRule } from '../../engine/pipeline.js';
import { endOfKeeping, type KeptOutcome } from '../../storage/marks.js';
import type { Settlement } from '../../storage/storage.js';
import { leavingMark } from '../terms/marks.js';

export class KeepOutcome implements OutcomeRule {
  constructor(
    private readonly maxSize: number,
    private readonly warn: Warn,
  ) {}

  settlement({ delivery: { record }, outcome, settlement }: Ending, now: number): Settlement {
    const keepResult = record.terms && termsOf(record).keepResult;
    const kept = keepResult && this.toKept(outcome, record.topic);
    if (!kept) return settlement;
    const until = endOfKeeping(now, keepResult);
    return leavingMark(settlement, record, until, { ...kept, endedAt: now });
  }

  /** Returns `undefined` for an outcome after which the message is still stored. */
  private toKept(outcome: Outcome, topic: string): Omit<KeptOutcome, 'endedAt'> | undefined {
    switch (outcome.kind) {
      case 'ack':
        return { outcome: 'acked', ...this.toKeptResult(outcome.result, topic) };
      case 'cancelled':
        return { outcome: 'removed' };
      case 'expired':
        if (!outcome.failed) return { outcome: 'expired' };
        return { outcome: 'expired', error: toFailure(outcome.failed.error, 0).message };
      default:
        return undefined;
    }
  }

  private toKeptResult(result: unknown, topic: string): Pick<KeptOutcome, 'value' | 'omitted'> {
    try {
      return toValue(result, this.maxSize, 'result');
    } catch (error) {
      const omitted = toFailure(error, 0).message;
      this.warn(`A message of topic ${show(topic)} is acked without its result, as ${omitted}`);
      return { omitted };
    }
  }
}
