import type { Deadline } from '../../core/deadline.js';
import { withOverride } from '../../core/limits.js';
import type { BlockedBy } from '../../producer/types.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import { type MessageRecord, stateOf } from '../../storage/record.js';
import { declaredIn, nextStartAt, readLedger } from '../limits/ledger.js';
import { readOverride } from '../limits/override-records.js';
import { cellIdsOf } from './records.js';

/**
 * Returns whether the rate of its key is the reason why a due message waits. `byKey` is what
 * `findKeyBlock` found. A pause, a filling batch, and a first message that is dead or waits for a
 * later time all remain the reason, because a higher rate would not start the message.
 */
export async function waitsForKeyRate(
  storage: StorageAdapter,
  { topic, key }: MessageRecord,
  byKey: BlockedBy | null,
  now: number,
  deadline: Deadline,
): Promise<boolean> {
  if (key === undefined || (byKey && byKey.reason !== 'key')) return false;
  const ids = cellIdsOf({ topic, key });
  const cells = await storage.getMany([ids.rate, ids.override], deadline);
  const ledger = cells.find(({ id }) => id === ids.rate) ?? null;
  const override = readOverride(cells.find(({ id }) => id === ids.override));
  const limits = withOverride(declaredIn(ledger), override?.limits);
  if (nextStartAt(readLedger(ledger, now, limits), now) <= now) return false;
  if (!byKey) return true;
  const [first] = await storage.peek({ ids: [byKey.id] }, deadline);
  return !first || first.visibleAt <= now || stateOf(first, now) === 'running';
}
