import { performance } from 'node:perf_hooks';
import type { Deadline } from '../../core/deadline.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Requests } from '../../requests/requests.js';
import { mapInParallel } from '../../storage/parallel.js';
import { appTagsOf, tagsOf } from '../../storage/trace.js';

/**
 * A process writes a history row only within this many milliseconds of having seen that the message
 * is still stored. `purge` relies on that. The checks of a running handler's lease come more often,
 * so an untagged message needs a request of its own only after an outage or a freeze.
 */
export const MAX_UNCONFIRMED = 2_500;

/**
 * Looks up the deliveries that may have been purged, and returns the ones that are gone. A message
 * that has been replaced by one without its tags counts as gone, since a purge cannot find it.
 */
export async function findGone(
  { storage, clock }: Requests,
  deliveries: readonly Delivery[],
  deadline: Deadline,
): Promise<Set<Delivery>> {
  const now = performance.now();
  // `purge` waits for a lease's holder only on a real clock, and only if the lease has not expired.
  const isUnconfirmed = ({ confirmedAt, leaseEnd }: Delivery) =>
    clock.isFake === true || now - confirmedAt > MAX_UNCONFIRMED || leaseEnd <= clock.now();
  // A purge cannot wait for a run whose message was removed or replaced before it. So a message
  // with tags is always looked up.
  const isDoubtful = (delivery: Delivery) => isUnconfirmed(delivery) || hasTags(delivery);
  const doubtful = storage.supports.tags ? deliveries.filter(isDoubtful) : [];
  if (doubtful.length === 0) return new Set();
  const found = await storage.peek({ ids: doubtful.map(({ id }) => id) }, deadline);
  const versions = new Map(found.map(({ id, version }) => [id, version]));
  const gone = doubtful.filter(({ id }) => !versions.has(id));
  const isReplaced = ({ id, version }: Delivery) => (versions.get(id) ?? version) !== version;
  const replaced = doubtful.filter((each) => hasTags(each) && isReplaced(each));
  const haveLostTag = await mapInParallel(replaced, async ({ record }) => {
    const current = tagsOf((await storage.get(record.id, deadline)) ?? {});
    return appTagsOf(record).some((tag) => !current.includes(tag));
  });
  return new Set([...gone, ...replaced.filter((_, index) => haveLostTag[index])]);
}

function hasTags({ record }: Delivery): boolean {
  return appTagsOf(record).length > 0;
}
