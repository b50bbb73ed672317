import { DUE_FORMATS } from '../../formats.js';
import type { MessageFilter } from '../message.schema.js';
import type { Messages } from '../messages.js';

/**
 * Returns the topics that have a record that matches `filter`. Each shard skips from topic to topic
 * in its index. It may also return a topic of which it has only a copy that a chunk migration left
 * behind.
 */
export async function topicsWith(messages: Messages, filter: MessageFilter): Promise<unknown[]> {
  const ofEachFormat = DUE_FORMATS.map((format) => [
    { $match: { format, ...filter } },
    { $group: { _id: '$topic' } },
  ]);
  const stages = [...messages.union(ofEachFormat), { $group: { _id: '$_id' } }];
  return (await messages.aggregate<{ _id: unknown }>(stages)).map(({ _id }) => _id);
}
