// A router sends a write of many documents to every shard with no shard version, so the write can
// miss a document whose chunk moves while it runs (SERVER-20361). A read misses nothing, so on a
// sharded cluster each such write is followed by a read that checks it.
import type { mongo } from 'mongoose';
import { PitstopError } from '../../../core/errors.js';
import { CONFLICT, retryOnConflict } from '../../retry-on-conflict.js';
import { isInterruptedByMigration } from '../errors.js';
import type { MessageFilter } from '../message.schema.js';
import type { Messages } from '../messages.js';

type Counts = Pick<mongo.BulkWriteResult, 'matchedCount' | 'deletedCount'>;

/**
 * Repeats `write` until no record matches any filter in `unwritten`, and returns the total counts.
 * A record must stop matching those filters once it has been written.
 */
export async function repeatUntilNoneMissed(
  messages: Messages,
  unwritten: MessageFilter[],
  write: () => Promise<Counts>,
): Promise<Counts> {
  // Writes in a transaction do have a shard version, and so miss nothing.
  if (!messages.connection.sharded || messages.session?.inTransaction()) return write();

  let matchedCount = 0;
  let deletedCount = 0;
  const attempt = async () => {
    let completed = true;
    const counts = await write().catch((error) => {
      if (!isInterruptedByMigration(error)) throw error;
      completed = false;
      return error.result;
    });
    matchedCount += counts.matchedCount;
    deletedCount += counts.deletedCount;
    const findMissed = () =>
      messages.find({ $or: unwritten }, { projection: { _id: 1 }, limit: 1 });
    const isDone = completed && (await findMissed()).length === 0;
    return isDone ? { matchedCount, deletedCount } : CONFLICT;
  };
  return retryOnConflict<Counts>(attempt, () => {
    throw new PitstopError('PITSTOP_STORAGE', 'A write kept missing records on the cluster.');
  });
}
