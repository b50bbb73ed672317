import type { mongo } from 'mongoose';
import { Countdown, type Deadline, RequestTimeout } from '../../core/deadline.js';
import { DUE_FORMATS, Format } from '../formats.js';
import type { WakeUp } from '../storage.js';
import { poll } from './cluster/poll.js';
import type { ConnectionState } from './connection-state.js';
import { type MessageDocument, PAUSE_MARKER } from './message.schema.js';

/**
 * How long the server waits before it answers a read of an idle change stream. That read is the
 * only request that an idle process makes.
 */
const IDLE_WAIT = 5_000;

const PING_WAIT = 2_000;

const UPDATED = 'updateDescription.updatedFields';

/**
 * Selects the changes that can make a record due. The server filters out claims, renewals and acks,
 * and looks up no document.
 */
const PIPELINE = [
  {
    $match: {
      $or: [
        {
          operationType: { $in: ['insert', 'replace'] },
          'fullDocument.format': { $in: DUE_FORMATS },
          // A turn may be inserted with a lease, which is a claim.
          $nor: [{ operationType: 'insert', 'fullDocument.token': { $exists: true } }],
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

/** Implements `watch` with a change stream, or by polling on a sharded cluster. */
export async function watchChanges(
  connection: ConnectionState,
  wake: (wakeUp: WakeUp) => void,
  signal: AbortSignal,
  timeout = 30_000,
): Promise<void> {
  if (connection.sharded) return poll(connection, wake, signal, timeout);
  if (!connection.canWatch || signal.aborted) return;
  const halfSocketTimeout = (connection.client.options.socketTimeoutMS || Infinity) / 2;
  const maxAwaitTimeMS = Math.ceil(Math.min(IDLE_WAIT, timeout, halfSocketTimeout));
  const stream = connection.collection.watch<MessageDocument, Change>(PIPELINE, {
    maxAwaitTimeMS,
    readConcern: { level: 'majority' },
  });
  const idleTimeout = new Countdown({ length: maxAwaitTimeMS + timeout });
  const stop = () => idleTimeout.abort(signal.reason as Error);
  const follow = async (deadline: Deadline) => {
    // Every response has a resume token, even one with no change, so it shows that the stream is
    // alive.
    stream.on('resumeTokenChanged', () => deadline.progressed());
    stream.once('resumeTokenChanged', () => wake({}));
    for await (const { topic, visibleAt } of stream) {
      wake({ topic, visibleAt: visibleAt && Number(visibleAt) });
    }
    throw new Error('The change stream ended: was the collection dropped?');
  };

  try {
    signal.addEventListener('abort', stop);
    await idleTimeout.run(follow);
  } catch (error) {
    if (signal.aborted) return;
    // The whole pool may be dead. If so, this ping times out and makes the driver replace the pool,
    // before the next change stream gets a connection from it.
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
