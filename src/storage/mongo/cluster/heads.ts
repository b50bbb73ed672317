// A router sorts before it groups, so the look-up of one server would read every record here.
import { inChunks, mapInParallel } from '../../parallel.js';
import { DUE_FORMATS } from '../../formats.js';
import type { Head } from '../counts.js';
import type { MessageFilter } from '../message.schema.js';
import type { Messages } from '../messages.js';

/** Some deployments take no pipeline of over 50 stages. */
const TOPICS_IN_REQUEST = 40;

/**
 * The topics that have such a record. Each shard hops from topic to topic in its index, and may
 * name one that it has only a leftover copy of.
 */
export async function topicsWith(messages: Messages, filter: MessageFilter): Promise<unknown[]> {
  const ofEachFormat = DUE_FORMATS.map((format) => [
    { $match: { format, ...filter } },
    { $group: { _id: '$topic' } },
  ]);
  const stages = [...messages.union(ofEachFormat), { $group: { _id: '$_id' } }];
  return (await messages.aggregate<{ _id: unknown }>(stages)).map(({ _id }) => _id);
}

/** The first `visibleAt` of each topic, which takes one key from each shard. */
export async function readShardedHeads(messages: Messages, filter: MessageFilter): Promise<Head[]> {
  const pipelines = (await topicsWith(messages, filter)).map((topic) => [
    { $match: { format: { $in: DUE_FORMATS }, ...filter, topic: { $eq: topic } } },
    { $sort: { visibleAt: 1 } },
    { $limit: 1 },
    { $project: { _id: { $literal: topic }, visibleAt: 1 } },
  ]);
  const found = await mapInParallel(inChunks(pipelines, TOPICS_IN_REQUEST), (chunk) =>
    messages.aggregate<Head>(messages.union(chunk)),
  );
  return found.flat();
}
