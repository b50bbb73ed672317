import type { Deadline } from '../../core/deadline.js';
import { toAmendment, currentWaitOf } from '../../producer/journal.js';
import { readRecord } from '../../producer/queries.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { endOf, type Entry } from '../../storage/journal.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';

/** Gives what to add to a record as it now is. It is asked again after a race, and must add nothing twice. */
export type EntriesToAdd = (record: MessageRecord | null) => Entry[];

export interface AppendScope {
  storage: StorageAdapter;
  now: number;
  deadline?: Deadline;
  /** With one, there must be only one record to tell. */
  session?: unknown;
  wake(wakeUp: { topic: string }): void;
}

/**
 * Adds entries to journals, by id, and wakes each message whose wait they end. The write that begins
 * a wait rests on the same `summary` as this one does, so one of the two always sees the other.
 */
export async function appendAndWake(
  news: ReadonlyMap<string, EntriesToAdd>,
  scope: AppendScope,
): Promise<void> {
  const { storage, now, deadline, session } = scope;
  let open = [...news.keys()];
  const attempt = async () => {
    const planned = await mapInParallel(open, async (id) => {
      const record = await readRecord(storage, id, deadline, session);
      const entries = news.get(id)!(record);
      return record && entries.length > 0
        ? [{ topic: record.topic, ...waking(record, entries, now) }]
        : [];
    });
    const amendments = planned.flat();
    const answers = amendments.length > 0 ? await storage.amend(amendments, session, deadline) : [];
    // Also for those that seem to have failed, as a backend may be unable to tell.
    for (const { topic, set } of amendments) {
      if (set.visibleAt !== undefined && !session) scope.wake({ topic });
    }
    open = amendments
      .filter((_, index) => answers[index]!.status !== 'applied')
      .map(({ id }) => id);
    return open.length > 0 ? CONFLICT : undefined;
  };
  await retryOnConflict(attempt, () => throwKeptChanging(open[0]!));
}

function waking(record: MessageRecord, entries: Entry[], now: number): Amendment {
  const amendment = toAmendment(record, entries);
  const wait = record.token === null && record.visibleAt > now && currentWaitOf(record, now);
  const end = wait && endOf({ journal: [...record.journal!, ...entries] }, wait);
  // By what has come, not by a time, as the hosts' clocks differ a little.
  if (end && (wait.children === undefined ? end.notice : end.at < Infinity))
    amendment.set.visibleAt = now;
  return amendment;
}
