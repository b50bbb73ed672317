import type { Deadline } from '../../../core/deadline.js';
import { toFailure } from '../../../core/failure.js';
import { unique } from '../../../core/unique.js';
import type { Delivery } from '../../../engine/delivery.js';
import type { Outcome } from '../../../engine/outcome.js';
import type { CommitHook, Ending, OutcomeRule, Scope } from '../../../engine/pipeline.js';
import type { Requests } from '../../../requests/requests.js';
import { isEnding, type FailureEntry, type UndoingEntry } from '../../../storage/journal.js';
import { mapInParallel } from '../../../storage/parallel.js';
import type { MessageRecord } from '../../../storage/record.js';
import {
  CONFLICT,
  retryOnConflict,
  throwKeptChanging,
} from '../../../storage/retry-on-conflict.js';
import { stepsLeftToUndo } from '../../../storage/step-states.js';
import type { Settlement } from '../../../storage/storage.js';
import { withTally } from '../children/child-tally.js';
import { formatAfter } from '../journal-format.js';
import { ErrorRecorder } from '../recorded-error.js';
import { withProblems } from './undo-problems.js';
import { UNDOING } from './undo-run.js';

type Note = UndoingEntry | FailureEntry;

/**
 * Keeps a message from dying while it has undos to run. A message can die of a throw, a timeout or
 * repeated crashes, and only the first passes through the middleware, so this is an outcome rule.
 *
 * It turns the death into a retry that is due at once, and notes in the journal that the undos have
 * begun. If they had begun already, the current undo is what hangs or crashes the process. That
 * undo is then noted as failed, so that the others can run.
 */
export class UndoTrigger implements OutcomeRule, CommitHook {
  /** The entry to write for each outcome that stands in for a death. */
  private readonly notes = new WeakMap<Outcome, Note>();

  constructor(private readonly requests: Requests) {}

  outcome({ record, pipeline }: Delivery, outcome: Outcome): Outcome {
    const { summary } = record;
    if (!summary?.hasUndos && !isEnding(summary)) return outcome;
    const { kind } = outcome;
    if (kind !== 'dead' && kind !== 'exhausted' && kind !== 'retry') return outcome;
    const at = this.requests.clock.now();
    // A call that has timed out after a cancel need not wait for its retry, and is not a death.
    if (summary?.isCancelled && !summary.isUndoing) {
      return this.retryWith({ kind: 'undoing', name: '', at }, outcome.error);
    }
    if (kind === 'retry') return outcome;

    const current = stepsLeftToUndo(record).find(({ hasUndo }) => hasUndo);
    if (!current) return { ...outcome, error: withProblems(outcome.error as Error, record) };
    const value = new ErrorRecorder(pipeline.route.errors).record(outcome.error);
    if (summary?.isUndoing) {
      const attempt = current.undoTries.used + 1;
      const failure = { name: current.name, at, attempt, isFinal: true, ...value };
      return this.retryWith({ kind: 'failure', ...failure }, outcome.error);
    }
    // The error of a message that has crashed too often has only Pitstop's own frames.
    const stack = kind === 'dead' ? toFailure(outcome.error, at).stack : undefined;
    const note = { kind: 'undoing', name: '', at, ...value, ...(stack && { stack }) } as const;
    return this.retryWith(note, outcome.error);
  }

  /** Gives the undos all the attempts of the message. The journal has the error by now. */
  settlement({ outcome, settlement }: Ending): Settlement {
    if (!this.notes.has(outcome)) return settlement;
    return { ...settlement, progress: { ...settlement.progress!, attempts: 0, lastError: null } };
  }

  before(endings: readonly Ending[], { deadline }: Scope): Promise<void> | undefined {
    const noted = endings.filter(({ outcome }) => this.notes.has(outcome));
    if (noted.length === 0) return undefined;
    const write = ({ delivery, outcome }: Ending) =>
      this.write(delivery, this.notes.get(outcome)!, deadline);
    return mapInParallel(noted, write).then(() => undefined);
  }

  private retryWith(note: Note, error: unknown): Outcome {
    const retry: Outcome = { kind: 'retry', error, at: note.at };
    this.notes.set(retry, note);
    return retry;
  }

  private write({ id, version, token }: Delivery, note: Note, deadline?: Deadline) {
    const { storage } = this.requests;
    const attempt = async () => {
      const record = await storage.get(id, deadline);
      const isLeased = record?.version === version && record.token === token;
      if (!isLeased || isNoted(record, note)) return;
      const entries = [note];
      const changed = { ...record.summary, ...UNDOING, revision: unique() };
      const summary = withTally(changed, record, entries);
      const set = { format: formatAfter(record, entries, summary), summary, attempts: 1 };
      const amendment = { id, version, token, seen: record.summary ?? null, entries, set };
      const [answer] = await storage.amendBriefly([amendment], undefined, deadline);
      return answer!.status === 'applied' ? undefined : CONFLICT;
    };
    return retryOnConflict(attempt, () => throwKeptChanging(id));
  }
}

function isNoted(record: MessageRecord, note: Note): boolean {
  if (note.kind === 'undoing') return record.summary?.isUndoing === true;
  return !stepsLeftToUndo(record).some(({ name }) => name === note.name);
}
