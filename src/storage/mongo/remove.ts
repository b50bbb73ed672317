import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import type { Freed } from '../extension.js';
import type { RecordVersion } from '../storage.js';
import { repeatUntilNoneMissed } from './cluster/missed-writes.js';
import { unchanged } from './document.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import { catchUp, withLockTimeout, hasLockTimeout } from './locks.js';
import { PAUSE_MARKER, type MessageDocument } from './message.schema.js';
import type { Messages } from './messages.js';
import { tellFreed, TIES_PROJECTION } from './ties.js';

const NOT_A_MARKER = { visibleAt: { $ne: PAUSE_MARKER.visibleAt } };

/**
 * Deletes one record at a time, as a delete of many does not say which it found. In a batch, none
 * waits for a majority: one last delete of them all does, and so also repeats any that a failover
 * has rolled back.
 */
export async function removeRecords(
  messages: Messages,
  ids: readonly string[],
  freed?: Freed,
): Promise<boolean[]> {
  const alone = ids.length === 1 || messages.session !== undefined;
  const stored = new Set(alone ? ids : await storedOf(messages, ids));
  const existed: boolean[] = [];
  const removedVersions: RecordVersion[] = [];
  let confirmed = alone;
  for (const _id of ids) {
    const note = (removed: MessageDocument | null) => {
      existed.push(removed !== null);
      if (!removed) return;
      removedVersions.push({ id: _id, version: removed.version });
      tellFreed(removed, freed);
    };
    try {
      note(stored.has(_id) ? await removeOne(messages, _id, alone) : null);
    } catch (error) {
      if (!hasLockTimeout(messages) || !isOutOfTime(error)) throw error;
      if (!writeConcernErrorOf(error)) break;
      note((error as { result: { value?: MessageDocument } }).result.value ?? null);
      confirmed = false;
    }
  }

  // What has been stored under one of these ids since must stay, as nobody would be told its ties.
  const filter = unchanged(removedVersions);
  if (!confirmed)
    await repeatUntilNoneMissed(messages, [filter], () =>
      messages.write([{ deleteMany: { filter } }]),
    );
  if (existed.length === ids.length) return existed;
  await catchUp(messages, ids);
  throw new UnfinishedBatch('locked', existed);
}

function removeOne(messages: Messages, _id: string, durable: boolean) {
  return withLockTimeout(messages, 1, { durable }, (lockTimeout) =>
    messages.change(lockTimeout, (collection, options) =>
      collection.findOneAndDelete(
        { _id, ...NOT_A_MARKER },
        { ...options, projection: TIES_PROJECTION },
      ),
    ),
  );
}

async function storedOf(messages: Messages, ids: readonly string[]): Promise<string[]> {
  const options = { projection: { _id: 1 }, batchSize: ids.length + 1 };
  return (await messages.find({ _id: { $in: [...ids] } }, options)).map(({ _id }) => _id);
}
