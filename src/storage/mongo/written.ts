import type { mongo } from 'mongoose';
import { codeOf, UNAUTHORIZED } from './errors.js';
import type { Collection } from './message.schema.js';
import type { Messages } from './messages.js';

const VERSION = {
  $ifNull: ['$fullDocument.version', '$updateDescription.updatedFields.version'],
};

/**
 * Which of these versions were written since a moment, and are on a majority. A write that is cut
 * short does not say how far it got, and the collection cannot tell either: a message may have been
 * delivered and deleted already, and would come twice if it were stored again. The oplog knows.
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
      for (let change; written.size < versions.length && (change = await stream.tryNext());) {
        written.add(change.version);
      }
    } finally {
      await stream.close();
    }
  };
  // A router would hold the answer back for many seconds.
  if (!since || messages.connection.routed) return written;
  await messages.send(read).catch((error) => {
    // With no right to look, all is stored again, which loses nothing.
    if (codeOf(error) !== UNAUTHORIZED) throw error;
  });
  return written;
}
