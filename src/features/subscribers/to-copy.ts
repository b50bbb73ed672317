import { copyIdOf } from '../../core/message/derived-id.js';
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { copyTopicOf } from '../../core/message/subscriber.js';
import { expiryOf } from '../../core/terms/start.js';
import { termsOf, withoutUndefined, type Terms } from '../../core/terms/terms.js';
import { digestOf } from '../../core/unique.js';
import type { Delivery } from '../../engine/delivery.js';
import { Format, formatFor, priorityOf } from '../../storage/formats.js';
import { rootIdOf, tagsInheritedFrom } from '../../storage/lineage.js';
import { Standing, type MessageRecord } from '../../storage/record.js';
import { traceWithTags } from '../../storage/trace.js';
import type { StoredSubscription } from './subscription-list.js';

/**
 * Builds one subscriber's copy of a message. Its id and its version follow from the original's
 * `deliveryKey`, so a copy that is made twice is the same copy, with the same `deliveryKey`.
 */
export function toCopy(
  { record: original, deliveryKey }: Delivery,
  subscription: StoredSubscription,
  now: number,
): MessageRecord {
  const originalId = original.scheduleId ?? original.id;
  const priority = priorityOf(original.format);
  const id = copyIdOf(originalId, deliveryKey, subscription.name);
  const copy: MessageRecord = {
    id,
    format: priority === 'normal' ? Format.plain : Format[priority],
    topic: copyTopicOf(subscription),
    payload: original.payload,
    version: digestOf(id),
    schedule: null,
    retry: original.retry,
    scheduleId: null,
    trace: original.trace,
    token: null,
    leaseEnd: null,
    dueAt: original.dueAt,
    visibleAt: Math.min(original.dueAt, now),
    attempts: 0,
    remaining: null,
    firstTriedAt: null,
    lastError: null,
  };
  const terms = original.terms && termsOfCopy(original);
  if (terms) copy.terms = terms;

  const { key, place } = original;
  if (key !== undefined && subscription.steps) {
    copy.trace = traceWithTags(original, tagsInheritedFrom(original));
  } else if (key !== undefined) {
    // The original's place keeps the order of the key, whichever processes make the copies.
    Object.assign(copy, { format: Format.arrived, key, place, standing: Standing.waiting });
  }
  copy.format = formatFor(copy);
  return copy;
}

function termsOfCopy(original: MessageRecord): Terms | undefined {
  const { window, expiresAfter, forced, deaths } = termsOf(original);
  const { id, dueAt } = original;
  // The original's expiry may count from later than its `dueAt`, because of `jitter` or `maxWait`.
  const expiryFrom = expiresAfter === undefined ? dueAt : expiryOf(original) - expiresAfter;
  return withoutUndefined({
    window,
    expiresAfter,
    storedAt: expiryFrom > dueAt ? expiryFrom : undefined,
    forced: window && forced?.dueAt === dueAt ? { dueAt, attempt: 1 } : undefined,
    rootId: id.startsWith(RESERVED_PREFIX) ? rootIdOf(original) : undefined,
    deaths,
  });
}
