import { performance } from 'node:perf_hooks';
import type { Deadline } from '../../core/deadline.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Requests } from '../../requests/requests.js';

/**
 * A process writes a history row only within this many milliseconds of having seen that the message
 * is still stored. `purge` relies on that. The checks of a running handler's lease come more often,
 * so a request of its own is needed only after an outage or a freeze.
 */
export const MAX_UNCONFIRMED = 2_500;

/** Returns those of the deliveries that may have been purged, and are found to be gone. */
export async function findGone(
  { storage, clock }: Requests,
  deliveries: readonly Delivery[],
  deadline: Deadline,
): Promise<Set<Delivery>> {
  const now = performance.now();
  // `purge` does not wait under a fake clock, and takes a lease that has expired for no lease.
  const isDoubtful = ({ confirmedAt, leaseEnd }: Delivery) =>
    clock.isFake === true || now - confirmedAt > MAX_UNCONFIRMED || leaseEnd <= clock.now();
  const doubtful = storage.supports.tags ? deliveries.filter(isDoubtful) : [];
  if (doubtful.length === 0) return new Set();
  const found = await storage.peek({ ids: doubtful.map(({ id }) => id) }, deadline);
  const stored = new Set(found.map(({ id }) => id));
  return new Set(doubtful.filter(({ id }) => !stored.has(id)));
}
