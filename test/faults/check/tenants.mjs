/** These can delay a write that a worker has begun for longer than `purge` waits. */
const DELAYING = ['freeze', 'silence', 'cut-worker', 'stall'];

/** Nothing of a purged tenant is stored, and the history of any other tenant still is. */
export function brokenPurges({ tenants, storedTenants, faults }) {
  return tenants.flatMap(({ id, isPurged, wasRejected, began, at }) => {
    if (!isPurged) return storedTenants.has(id) ? [] : `${id}: its data is gone`;
    // A store that has rejected may still be applied, even after the purge.
    const isExcused =
      wasRejected ||
      faults.some((fault) => DELAYING.includes(fault.kind) && fault.began < at && fault.at > began);
    return storedTenants.has(id) && !isExcused ? `${id}: its data is stored after its purge` : [];
  });
}
