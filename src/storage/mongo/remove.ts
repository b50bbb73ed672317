import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import type { Freed } from '../extension.js';
import type { RecordVersion } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { sameVersions } from './document.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import { waitForMajority, withLockTimeout, hasLockTimeout } from './locks.js';
import { PAUSE_MARKER, type MessageDocument } from './message.schema.js';
import type { Messages } from './messages.js';
import { reportTies, TIES_PROJECTION } from './ties.js';

const NOT_A_PAUSE_MARKER = { visibleAt: { $ne: PAUSE_MARKER.visibleAt } };

/**
 * Deletes one record at a time, because a `deleteMany` does not say which records it found. In a
 * batch, these deletes do not wait for a majority. One final `deleteMany` of the same records does,
 * and it also repeats any delete that a failover has rolled back.
 */
export async function removeRecords(
  messages: Messages,
  ids: readonly string[],
  freed?: Freed,
): Promise<boolean[]> {
  const eachIsDurable = ids.length === 1 || messages.session !== undefined;
  const stored = new Set(eachIsDurable ? ids : await readExistingIds(messages, ids));
  const existed: boolean[] = [];
  const removedVersions: RecordVersion[] = [];
  let confirmed = eachIsDurable;
  for (const _id of ids) {
    const addResult = (removed: MessageDocument | null) => {
      existed.push(removed !== null);
      if (!removed) return;
      removedVersions.push({ id: _id, version: removed.version });
      reportTies(removed, freed);
    };
    try {
      addResult(stored.has(_id) ? await removeOne(messages, _id, eachIsDurable) : null);
    } catch (error) {
      if (!hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
      if (!writeConcernErrorOf(error)) break;
      // The primary has applied the delete, and only the wait for a majority timed out.
      addResult((error as { result: { value?: MessageDocument } }).result.value ?? null);
      confirmed = false;
    }
  }

  // Filter by version. A record that was stored under one of these ids in the meantime must stay,
  // because nobody would report its ties.
  const filter = sameVersions(removedVersions);
  if (!confirmed) {
    await repeatUntilNoneMissed(messages, [filter], () =>
      messages.write([{ deleteMany: { filter } }]),
    );
  }
  if (existed.length === ids.length) return existed;
  await waitForMajority(messages, ids);
  throw new UnfinishedBatch('locked', existed);
}

function removeOne(messages: Messages, _id: string, durable: boolean) {
  return withLockTimeout(messages, 1, { durable }, (lockTimeout) =>
    messages.change(lockTimeout, (collection, options) =>
      collection.findOneAndDelete(
        { _id, ...NOT_A_PAUSE_MARKER },
        { ...options, projection: TIES_PROJECTION },
      ),
    ),
  );
}

async function readExistingIds(messages: Messages, ids: readonly string[]): Promise<string[]> {
  const options = { projection: { _id: 1 }, batchSize: ids.length + 1 };
  return (await messages.find({ _id: { $in: [...ids] } }, options)).map(({ _id }) => _id);
}
