import type { mongo } from 'mongoose';
import { Countdown, type Deadline, RequestTimeout } from '../../core/deadline.js';
import { DUE_FORMATS, Format } from '../formats.js';
import type { WakeUp } from '../storage.js';
import { poll } from './cluster/poll.js';
import type { MongoConnection } from './connection.js';
import { type MessageDocument, PAUSE_MARKER } from './message.schema.js';

/** How long the server holds a read of an idle stream: the only request of an idle process. */
const IDLE_WAIT = 5_000;

const PING_WAIT = 2_000;

const UPDATED = 'updateDescription.updatedFields';

/** Claims, renewals and acks are dropped on the server, and no document is looked up. */
const PIPELINE = [
  {
    $match: {
      $or: [
        {
          operationType: { $in: ['insert', 'replace'] },
          'fullDocument.format': { $in: DUE_FORMATS },
        },
        {
          operationType: 'update',
          [`${UPDATED}.visibleAt`]: { $exists: true },
          [`${UPDATED}.leaseEnd`]: { $exists: false },
        },
        { operationType: 'update', [`${UPDATED}.format`]: Format.arrived },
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
  timeout = 30_000,
): Promise<void> {
  if (connection.routed) return poll(connection, wake, signal, timeout);
  if (!connection.canWatch || signal.aborted) return;
  const patience = (connection.client.options.socketTimeoutMS || Infinity) / 2;
  const maxAwaitTimeMS = Math.ceil(Math.min(IDLE_WAIT, timeout, patience));
  const stream = connection.collection.watch<MessageDocument, Change>(PIPELINE, {
    maxAwaitTimeMS,
    readConcern: { level: 'majority' },
  });
  const silence = new Countdown({ length: maxAwaitTimeMS + timeout });
  const stop = () => silence.abort(signal.reason as Error);
  const follow = async (deadline: Deadline) => {
    // Each answer of the server brings a token, also one with no change in it.
    stream.on('resumeTokenChanged', () => deadline.progressed());
    stream.once('resumeTokenChanged', () => wake({}));
    for await (const { topic, visibleAt } of stream) {
      wake({ topic, visibleAt: visibleAt && Number(visibleAt) });
    }
    throw new Error('The change stream ended: was the collection dropped?');
  };

  try {
    signal.addEventListener('abort', stop);
    await silence.run(follow);
  } catch (error) {
    if (signal.aborted) return;
    // If the whole pool is silent, this replaces it, before the next stream takes from it.
    if (error instanceof RequestTimeout) {
      const ping = new Countdown({ length: Math.min(PING_WAIT, timeout) });
      await ping.run((deadline) => connection.now(deadline)).catch(() => undefined);
    }
    throw error;
  } finally {
    signal.removeEventListener('abort', stop);
    stream.removeAllListeners('resumeTokenChanged');
    void stream.close().catch(() => undefined);
  }
}
