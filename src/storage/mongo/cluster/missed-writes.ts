// A write of many records goes to every shard unversioned, and so misses a record whose chunk moves
// while it runs (SERVER-20361). A read does not, so on a cluster one follows each such write.
import type { mongo } from 'mongoose';
import { PitstopError } from '../../../core/errors.js';
import { CONFLICT, retryOnConflict } from '../../retry-on-conflict.js';
import { isCutByMigration } from '../errors.js';
import type { MessageFilter } from '../message.schema.js';
import type { Messages } from '../messages.js';

type Counts = Pick<mongo.BulkWriteResult, 'matchedCount' | 'deletedCount'>;

/** Repeats `write` until no record matches any of `owed`, which a written record must not. */
export async function repeatUntilNoneMissed(
  messages: Messages,
  owed: MessageFilter[],
  write: () => Promise<Counts>,
): Promise<Counts> {
  // A transaction's writes are versioned.
  if (!messages.connection.routed || messages.session?.inTransaction()) return write();

  let matchedCount = 0;
  let deletedCount = 0;
  const attempt = async () => {
    let whole = true;
    const counts = await write().catch((error) => {
      if (!isCutByMigration(error)) throw error;
      whole = false;
      return error.result;
    });
    matchedCount += counts.matchedCount;
    deletedCount += counts.deletedCount;
    const missed = () => messages.find({ $or: owed }, { projection: { _id: 1 }, limit: 1 });
    const isDone = whole && (await missed()).length === 0;
    return isDone ? { matchedCount, deletedCount } : CONFLICT;
  };
  return retryOnConflict<Counts>(attempt, () => {
    throw new PitstopError('PITSTOP_STORAGE', 'A write kept missing records on the cluster.');
  });
}
