import type { Deadline } from '../../core/deadline.js';
import { toAmendment, currentWaitOf } from '../../producer/journal.js';
import { readRecord } from '../../producer/queries.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Amendment } from '../../storage/extension.js';
import { endOf, type Entry } from '../../storage/journal.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { CONFLICT, retryOnConflict, throwKeptChanging } from '../../storage/retry-on-conflict.js';
import { withTally } from './children/child-tally.js';

/**
 * Returns the entries to append to a record that has just been read. It is called again after a
 * conflict, so it must leave out the entries that the journal already has.
 */
export type EntriesToAdd = (record: MessageRecord | null) => Entry[];

/** An amendment, with the topic to wake if it makes its message due. */
export type PlannedAppend = Amendment & { topic: string };

export interface AppendScope {
  storage: StorageAdapter;
  now: number;
  deadline?: Deadline;
  /** In a session, `appendAndWake` must be given only one record. */
  session?: unknown;
  wake(wakeUp: { topic: string }): void;
}

/**
 * Appends entries to the journals of the messages with these ids, without their leases, and makes a
 * message due if the entries end its wait.
 *
 * This write and the write that begins a wait both compare and set the record's `summary`. If they
 * race, one of them fails, reads the record again and sees the other, so no wake is lost.
 *
 * `planBriefly` may plan the write for a message without reading its journal. If it returns
 * `undefined`, the whole record is read.
 */
export async function appendAndWake(
  additions: ReadonlyMap<string, EntriesToAdd>,
  scope: AppendScope,
  planBriefly?: (id: string) => Promise<PlannedAppend[] | undefined>,
): Promise<void> {
  const { storage, now, deadline, session } = scope;
  const plan = async (id: string): Promise<PlannedAppend[]> => {
    const record = await readRecord(storage, id, deadline, session);
    const entries = additions.get(id)!(record);
    return record && entries.length > 0 ? [toWakingAmendment(record, entries, now)] : [];
  };
  let pendingIds = [...additions.keys()];
  const attempt = async () => {
    const planned = await mapInParallel(
      pendingIds,
      async (id) => (await planBriefly?.(id)) ?? plan(id),
    );
    const amendments = planned.flat();
    if (amendments.length === 0) return undefined;
    const answers = await storage.amendBriefly(amendments, session, deadline);
    // Wake the topic even for an amendment that seems to have failed, because a backend may be
    // unable to tell whether it applied.
    for (const { topic, set } of amendments) {
      if (set.visibleAt !== undefined && !session) scope.wake({ topic });
    }
    pendingIds = amendments
      .filter((_, index) => answers[index]!.status !== 'applied')
      .map(({ id }) => id);
    return pendingIds.length > 0 ? CONFLICT : undefined;
  };
  await retryOnConflict(attempt, () => throwKeptChanging(pendingIds[0]!), deadline);
}

/** Returns an amendment that appends `entries`, and makes the record due if they end its wait. */
function toWakingAmendment(record: MessageRecord, entries: Entry[], now: number): PlannedAppend {
  const amendment = { topic: record.topic, ...toAmendment(record, entries) };
  amendment.set.summary = withTally(amendment.set.summary!, record, entries);
  // Unlike `openWaitOf`, `currentWaitOf` returns no wait for a running, retrying or dead message,
  // none of which may be made due here.
  const wait = record.token === null && record.visibleAt > now && currentWaitOf(record, now);
  const end = wait && endOf({ journal: [...record.journal!, ...entries] }, wait);
  // The wait is over if its notice, or its last child's end, is in the journal. Comparing `end.at`
  // with `now` would be unreliable, because the hosts' clocks differ a little.
  const isWaitOver = end && (wait.children === undefined ? end.notice : end.at < Infinity);
  if (isWaitOver) amendment.set.visibleAt = now;
  return amendment;
}
