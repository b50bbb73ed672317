import { formatFor, withExtendedJournal, withoutExtendedJournal } from '../../storage/formats.js';
import { isEnding, type Entry, type Summary } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { NO_TRIES, stepStatesOf } from '../../storage/step-states.js';

/**
 * Returns the format that a message needs once it has these entries and this summary. 0.2.0 would
 * ignore a failure, a pending try, a cancel or an undo, and run the next step.
 */
export function formatAfter(
  record: MessageRecord,
  entries: readonly Entry[],
  summary: Summary | undefined,
): number {
  const format = formatFor({ ...record, summary });
  if (isEnding(summary)) return withExtendedJournal(format);
  const has = (kind: Entry['kind']) => entries.some((entry) => entry.kind === kind);
  if (!has('forget')) return has('try') || has('failure') ? withExtendedJournal(format) : format;

  // Once every failure is forgotten, 0.2.0 would do the same as this release, so it may again.
  const states = stepStatesOf({ journal: [...(record.journal ?? []), ...entries] });
  const hasFailures = [...states.values()].some(({ tries }) => tries !== NO_TRIES);
  return hasFailures ? withExtendedJournal(format) : withoutExtendedJournal(format);
}
