// `retryDead` makes a dead message due with one write, which cannot touch its journal. So the
// journal notes beforehand which failures a message dies of, and its next call forgets them.
import { entriesOf, type Entry } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { stepStatesOf } from '../../storage/step-states.js';
import type { LeasedJournal } from './leased-journal.js';

/** Notes that the message is about to die of the final failures of these steps or their undos. */
export async function noteDeath(
  journal: LeasedJournal,
  record: MessageRecord,
  names: readonly string[],
  at: number,
): Promise<void> {
  if (names.length === 0) return;
  const entries = names.map((name): Entry => ({ kind: 'death', name, at }));
  // Setting `attempts` clears `lastError`, which `forgetIfRevived` relies on.
  await journal.compareAndWrite(() => ({ entries, attempts: record.attempts }));
}

/** Forgets the failures that the message died of, if it has been revived since. */
export async function forgetIfRevived(
  journal: LeasedJournal,
  record: MessageRecord,
  at: number,
): Promise<void> {
  // The death itself sets `lastError`. Without one, the process crashed before it wrote the death.
  if (!record.lastError || entriesOf(record, 'death').length === 0) return;
  const causes = [...stepStatesOf(record).values()].filter(
    ({ tries, undoTries }) => tries.causedDeath ?? undoTries.causedDeath,
  );
  await Promise.all(causes.map(({ name }) => journal.add({ kind: 'forget', name, at })));
}
