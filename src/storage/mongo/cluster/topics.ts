import { DUE_FORMATS } from '../../formats.js';
import type { MessageFilter } from '../message.schema.js';
import type { Messages } from '../messages.js';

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
