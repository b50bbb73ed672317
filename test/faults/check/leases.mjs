import { grantsOf } from './model.mjs';

/** No claim while an earlier lease holds, and no renewal or ack of that lease after it. */
export function twoHolders(message) {
  const { leases, writes } = message;
  return leases.flatMap((lease) =>
    leases
      .filter((rival) => rival.began > lease.at)
      .flatMap((rival) => {
        if (lease.renewals.some((renewal) => renewal.began > rival.at)) {
          return [`${lease.by} renewed its lease after ${rival.by} had claimed the message`];
        }
        if (ackedOver(message, lease, rival)) {
          return [`${lease.by} acked the message while ${rival.by} held it`];
        }
        const removed = writes.some((write) => mayHaveRemoved(write, lease, rival));
        if (removed || !holdsAt(lease, rival.at)) return [];
        return [`${rival.by} claimed it under the lease of ${lease.by}`];
      }),
  );
}

/** An ack may pass for accepted when its record is gone, so nobody else must have had a hand in it. */
function ackedOver({ leases, writes, transactional }, lease, rival) {
  const { settlingAt, settled, runs } = lease;
  const acked = settled?.held && runs[0]?.finish?.ok && settlingAt > rival.at;
  if (!acked || transactional || writes.length > 1 || writes[0]?.every) return false;
  return !leases.some((other) => other !== lease && other.settlingAt <= settled.at);
}

function holdsAt(lease, time) {
  const settling = lease.settlingAt <= time;
  return !settling && grantsOf(lease).some(({ leaseEnd }) => leaseEnd > time);
}

function mayHaveRemoved({ type, began, at }, lease, rival) {
  return type === 'remove' && began <= rival.at && at >= lease.began;
}
