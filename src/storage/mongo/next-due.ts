import { NEVER } from '../../core/schedule/schedule.js';
import { topicsWith } from './cluster/topics.js';
import { makeLeadingDamagedDead } from './damage.js';
import { isOutOfTime, isRefusal } from './errors.js';
import { isValid, readEarliest, seekEarliest } from './earliest.js';
import { isPauseMarker, PAUSE_MARKER, type MessageFilter } from './message.schema.js';
import type { Messages } from './messages.js';

/**
 * Returns the earliest `visibleAt` of each topic that is not paused and has a record that is not
 * dead. The read has no bound on `visibleAt`, so at no extra cost it also finds damaged documents
 * that lie outside the range that a claim reads.
 */
export async function nextDue(messages: Messages, topics?: readonly string[]) {
  const filter = { topic: topics && { $in: [...topics] } };
  const read = async (where: MessageFilter) => {
    // One topic is the usual case after a claim. It needs no list of topics, which on a sharded
    // cluster would cost another request.
    if (topics?.length === 1) return seekEarliest(messages, where, topics);
    // A router sorts before it groups, so `readEarliest` would read every record.
    if (messages.connection.sharded) {
      return seekEarliest(messages, where, await topicsWith(messages, where));
    }
    return readEarliest(messages, where);
  };
  let found = await read(filter);
  const damaged = found.filter((earliest) => !isValid(earliest));
  for (const { _id } of damaged) {
    // A damaged document that is locked, or whose write is refused, is left for the next call.
    await makeLeadingDamagedDead(messages, { topic: { $eq: _id } }).catch((error) => {
      if (!isOutOfTime(error) && !isRefusal(error)) throw error;
    });
  }
  if (damaged.length > 0) {
    const dated = { ...filter, visibleAt: { $gte: PAUSE_MARKER.visibleAt } };
    // A `visibleAt` that is an array with a date in it may still come first. It must not hide its
    // topic, so the topic counts as due, and a claim will then find the damaged document.
    found = (await read(dated))
      .map((earliest) =>
        Array.isArray(earliest.visibleAt) ? { ...earliest, visibleAt: new Date(0) } : earliest,
      )
      .filter(isValid);
  }

  const due = found.filter(
    (earliest) => !isPauseMarker(earliest) && earliest.visibleAt.getTime() < NEVER,
  );
  return new Map(due.map(({ _id, visibleAt }) => [_id, visibleAt.getTime()]));
}
