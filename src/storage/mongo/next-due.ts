import { NEVER } from '../../core/schedule/schedule.js';
import { topicsWith } from './cluster/topics.js';
import { setAsideFront } from './damage.js';
import { isOutOfTime, isRefusal } from './errors.js';
import { isSound, readHeads, seekHeads } from './heads.js';
import { isPauseMarker, PAUSE_MARKER, type MessageFilter } from './message.schema.js';
import type { Messages } from './messages.js';

/** It puts no bound on `visibleAt`, and so meets, at no cost, what lies outside a claim's range. */
export async function nextDue(messages: Messages, topics?: readonly string[]) {
  const filter = { topic: topics && { $in: [...topics] } };
  const read = async (where: MessageFilter) => {
    // As after most claims. It needs no list of topics, which on a cluster is another request.
    if (topics?.length === 1) return seekHeads(messages, where, topics);
    // A router sorts before it groups, so the hops would read every record.
    if (messages.connection.routed)
      return seekHeads(messages, where, await topicsWith(messages, where));
    return readHeads(messages, where);
  };
  let found = await read(filter);
  const damaged = found.filter((head) => !isSound(head));
  for (const { _id } of damaged) {
    // One that is locked or refused can wait for the next look.
    await setAsideFront(messages, { topic: { $eq: _id } }).catch((error) => {
      if (!isOutOfTime(error) && !isRefusal(error)) throw error;
    });
  }
  if (damaged.length > 0) {
    const dated = { ...filter, visibleAt: { $gte: PAUSE_MARKER.visibleAt } };
    // A list that holds a date may still be first. It must not hide its topic: a claim will meet it.
    found = (await read(dated))
      .map((head) => (Array.isArray(head.visibleAt) ? { ...head, visibleAt: new Date(0) } : head))
      .filter(isSound);
  }

  const due = found.filter((head) => !isPauseMarker(head) && head.visibleAt.getTime() < NEVER);
  return new Map(due.map(({ _id, visibleAt }) => [_id, visibleAt.getTime()]));
}
