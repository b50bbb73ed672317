import type { mongo } from 'mongoose';
import { codeOf, UNAUTHORIZED } from './errors.js';
import type { Collection } from './message.schema.js';
import type { Messages } from './messages.js';

const VERSION = {
  $ifNull: ['$fullDocument.version', '$updateDescription.updatedFields.version'],
};

/**
 * Returns those of `versions` that were written since the time `since`, and that a majority has.
 *
 * A write that times out does not say how far it got. The collection cannot tell either: a message
 * may already have been delivered and deleted, and would be delivered twice if it were stored
 * again. So this reads the oplog, through a change stream.
 */
export async function versionsWritten(
  messages: Messages,
  versions: string[],
  since: mongo.Timestamp | undefined,
): Promise<Set<string>> {
  const written = new Set<string>();
  const stages = [{ $project: { version: VERSION } }, { $match: { version: { $in: versions } } }];
  const read = async (collection: Collection) => {
    const stream = collection.watch<mongo.Document, { version: string }>(stages, {
      startAtOperationTime: since,
      maxAwaitTimeMS: 5,
      batchSize: versions.length,
      readConcern: { level: 'majority' },
    });
    try {
      while (written.size < versions.length) {
        const change = await stream.tryNext();
        if (!change) break;
        written.add(change.version);
      }
    } finally {
      await stream.close();
    }
  };
  // A router would delay the events of the change stream for many seconds.
  if (!since || messages.connection.sharded) return written;
  await messages.send(read).catch((error) => {
    // If the user may not open a change stream, every put is sent again, which loses no message.
    if (codeOf(error) !== UNAUTHORIZED) throw error;
  });
  return written;
}
