import type { mongo } from 'mongoose';
import { exceptionsOf, withinQuota } from '../rules.js';
import type { Claim } from '../storage.js';
import {
  isPauseMarker,
  KNOWN_FORMAT,
  type MessageDocument,
  PAUSE_MARKER,
} from './message.schema.js';
import type { Messages } from './messages.js';

/**
 * Reads what a claim may take. `skipFor` gives how many records a batch of each size passes first.
 * It is one range scan for each topic: with `$in` on topics, the planner may sort in memory.
 */
export async function readDue(
  messages: Messages,
  claim: Claim,
  skipFor: (size: number) => number,
): Promise<MessageDocument[]> {
  const except = exceptionsOf(claim);
  const due = {
    visibleAt: { $lte: new Date(claim.now) },
    $nor: except && [{ _id: { $in: except.ids }, version: { $in: except.versions } }],
  };

  let batchSize = 1;
  const pipelines = claim.quotas.flatMap(({ topic, slots, ahead }): mongo.Document[][] => {
    const size = slots + ahead;
    if (size === 0) return [];
    batchSize += size + 1;
    const scan = [
      { $match: { format: KNOWN_FORMAT, topic, ...due } },
      { $sort: { visibleAt: 1, _id: 1 } },
    ];
    const skip = skipFor(size);
    if (skip === 0) return [[...scan, { $limit: size }]];
    const marker = [...scan, { $limit: 1 }, { $match: { visibleAt: PAUSE_MARKER.visibleAt } }];
    return [marker, [...scan, { $skip: skip }, { $limit: size }]];
  });
  if (pipelines.length === 0) return [];

  const stages = messages.union(pipelines);
  const found = await messages.send((collection, options) =>
    firstBatch(collection.aggregate<MessageDocument>(stages, { batchSize, ...options })),
  );
  return claim.quotas.flatMap((quota) => {
    const own = found.filter((document) => document.topic === quota.topic);
    return own[0] && isPauseMarker(own[0]) ? [] : withinQuota(own, quota);
  });
}

/** The server ends a batch at 16 MiB, which is enough of large messages for one claim. */
async function firstBatch<T>(cursor: mongo.AbstractCursor<T>): Promise<T[]> {
  try {
    return (await cursor.hasNext()) ? cursor.readBufferedDocuments() : [];
  } finally {
    await cursor.close();
  }
}
