import { UnfinishedBatch } from '../../core/unfinished-batch.js';
import { thoroughly } from './cluster/thorough.js';
import { isOutOfTime, writeConcernErrorOf } from './errors.js';
import { catchUp, isHasty, writeInHaste } from './locks.js';
import { PAUSE_MARKER, type MessageWrite } from './message.schema.js';
import type { Messages } from './messages.js';

const NOT_A_MARKER = { visibleAt: { $ne: PAUSE_MARKER.visibleAt } };

/**
 * Deletes one record at a time, as a delete of many does not say which it found. In a batch, none
 * waits for a majority: one last delete of them all does, and so also repeats any that a failover
 * has rolled back.
 */
export async function removeRecords(
  messages: Messages,
  ids: readonly string[],
): Promise<boolean[]> {
  const alone = ids.length === 1 || messages.session !== undefined;
  const stored = new Set(alone ? ids : await storedOf(messages, ids));
  const existed: boolean[] = [];
  let confirmed = alone;
  for (const _id of ids) {
    try {
      existed.push(stored.has(_id) && (await removeOne(messages, _id, alone)));
    } catch (error) {
      if (!isHasty(messages) || !isOutOfTime(error)) throw error;
      if (!writeConcernErrorOf(error)) break;
      existed.push((error as { deletedCount: number }).deletedCount > 0);
      confirmed = false;
    }
  }

  const removed = ids.filter((_, index) => existed[index]);
  const filter = { _id: { $in: removed } };
  if (!confirmed)
    await thoroughly(messages, [filter], () => messages.write([{ deleteMany: { filter } }]));
  if (existed.length === ids.length) return existed;
  await catchUp(messages, ids);
  throw new UnfinishedBatch('locked', existed);
}

async function removeOne(messages: Messages, _id: string, durable: boolean): Promise<boolean> {
  const write: MessageWrite = { deleteOne: { filter: { _id, ...NOT_A_MARKER } } };
  return (await writeInHaste(messages, [write], 1, { durable })).deletedCount > 0;
}

async function storedOf(messages: Messages, ids: readonly string[]): Promise<string[]> {
  const options = { projection: { _id: 1 }, batchSize: ids.length + 1 };
  return (await messages.find({ _id: { $in: [...ids] } }, options)).map(({ _id }) => _id);
}
