import { grantsOf } from './model.mjs';

/** No claim while an earlier lease holds, and no renewal of that lease after it. */
export function twoHolders({ leases, writes }) {
  return leases.flatMap((lease) =>
    leases
      .filter((rival) => rival.began > lease.at)
      .flatMap((rival) => {
        if (lease.renewals.some((renewal) => renewal.began > rival.at)) {
          return [`${lease.by} renewed its lease after ${rival.by} had claimed the message`];
        }
        const removed = writes.some((write) => mayHaveRemoved(write, lease, rival));
        if (removed || !holdsAt(lease, rival.at)) return [];
        return [`${rival.by} claimed it under the lease of ${lease.by}`];
      }),
  );
}

function holdsAt(lease, time) {
  const settling = lease.settlingAt <= time;
  return !settling && grantsOf(lease).some(({ leaseEnd }) => leaseEnd > time);
}

function mayHaveRemoved({ type, began, at }, lease, rival) {
  return type === 'remove' && began <= rival.at && at >= lease.began;
}
