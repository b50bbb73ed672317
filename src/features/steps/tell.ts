import type { Deadline } from '../../core/deadline.js';
import { adding, currentWaitOf } from '../../producer/journal.js';
import { readRecord } from '../../producer/queries.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { endOf, type Entry } from '../../storage/journal.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { keptChanging, MAX_ROUNDS } from '../../storage/rounds.js';

/** Gives what to add to a record as it now is. It is asked again after a race, and must add nothing twice. */
export type News = (record: MessageRecord | null) => Entry[];

export interface Scope {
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
export async function tell(news: ReadonlyMap<string, News>, scope: Scope): Promise<void> {
  const { storage, now, deadline, session } = scope;
  let open = [...news.keys()];
  for (let round = 0; open.length > 0; round++) {
    if (round === MAX_ROUNDS) throw keptChanging(open[0]!);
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
  }
}

function waking(record: MessageRecord, entries: Entry[], now: number): Amendment {
  const amendment = adding(record, entries);
  const wait = record.token === null && record.visibleAt > now && currentWaitOf(record, now);
  const end = wait && endOf({ journal: [...record.journal!, ...entries] }, wait);
  // By what has come, not by a time, as the hosts' clocks differ a little.
  if (end && (wait.children === undefined ? end.notice : end.at < Infinity))
    amendment.set.visibleAt = now;
  return amendment;
}
