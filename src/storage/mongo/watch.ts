import type { mongo } from 'mongoose';
import { FORMAT } from '../record.js';
import type { WakeUp } from '../storage.js';
import type { MongoConnection } from './connection.js';
import { PAUSE_MARKER, type MessageDocument } from './message.schema.js';

/** How long the server holds a read of an idle stream: the only request of an idle process. */
const IDLE_WAIT = 5_000;

const UPDATED = 'updateDescription.updatedFields';

/** Claims, renewals and acks are dropped on the server, and no document is looked up. */
const PIPELINE = [
  {
    $match: {
      $or: [
        { operationType: { $in: ['insert', 'replace'] }, 'fullDocument.format': FORMAT },
        {
          operationType: 'update',
          [`${UPDATED}.visibleAt`]: { $exists: true },
          [`${UPDATED}.leaseEnd`]: { $exists: false },
        },
        {
          operationType: 'delete',
          'documentKey._id': { $regex: `^${PAUSE_MARKER.idPrefix}` },
        },
      ],
    },
  },
  {
    $project: {
      topic: '$fullDocument.topic',
      visibleAt: { $ifNull: ['$fullDocument.visibleAt', `$${UPDATED}.visibleAt`] },
    },
  },
];

type Change = Partial<Pick<MessageDocument, 'topic' | 'visibleAt'>> & mongo.Document;

export async function watchChanges(
  connection: MongoConnection,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
): Promise<void> {
  if (connection.standalone) return;
  const { operationTime } = await connection.hello();
  if (signal.aborted) return;

  const stream = connection.messages.watch<MessageDocument, Change>(PIPELINE, {
    startAtOperationTime: operationTime,
    maxAwaitTimeMS: IDLE_WAIT,
    readConcern: { level: 'majority' },
  });
  const close = () => void stream.close().catch(() => undefined);
  signal.addEventListener('abort', close);
  try {
    // The stream starts in the past, so it is as good as listening already.
    wake({});
    for await (const { topic, visibleAt } of stream) {
      wake({ topic, visibleAt: visibleAt && Number(visibleAt) });
    }
    if (!signal.aborted) throw new Error('The change stream ended: was the collection dropped?');
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    signal.removeEventListener('abort', close);
  }
}
