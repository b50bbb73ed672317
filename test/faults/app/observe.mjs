import { trueNow } from '../history.mjs';

/** The ids of the messages that have checks of their own, which need no leases. */
const CHECKED_APART = /:(flow|saga|order|export|tenant)-/;

/**
 * Logs the leases of a storage class, which no handler or event can see: a quick message is claimed
 * up to a second before it starts. Gives a function that finds the token of a delivery.
 */
export function observe({ prototype }, log) {
  const { renew, settle } = prototype;
  const tokens = new Map();
  const isMessage = ({ id }) => !id.startsWith('pitstop:') && !CHECKED_APART.test(id);

  for (const name of ['claim', 'take']) {
    const lease = prototype[name];
    prototype[name] = async function (...args) {
      const began = trueNow();
      const records = await lease.apply(this, args);
      const claims = records
        .filter(isMessage)
        .map(({ id, token, payload: { revision }, dueAt, leaseEnd }) => {
          tokens.set(`${id} ${revision} ${dueAt}`, token);
          return { id, token, revision, began, leaseEnd };
        });
      log('claim', claims);
      return records;
    };
  }

  prototype.renew = async function (leases, leaseEnd, deadline) {
    const began = trueNow();
    const held = await renew.call(this, leases, leaseEnd, deadline);
    const renewals = leases.map(({ id, token }) => ({ id, token, began, leaseEnd }));
    log(
      'renew',
      renewals.filter((renewal, index) => held[index] && isMessage(renewal)),
    );
    return held;
  };

  prototype.settle = async function (settlements, deadline) {
    const leases = settlements.map(({ id, token }) => ({ id, token }));
    log('settling', leases.filter(isMessage));
    const held = await settle.call(this, settlements, deadline);
    log(
      'settled',
      leases.map((lease, index) => ({ ...lease, held: held[index] })).filter(isMessage),
    );
    return held;
  };

  return (id, revision, dueAt) => tokens.get(`${id} ${revision} ${dueAt}`);
}

/** Gives a function that tells until when the permits of the latest start are known to be held. */
export function observePermits({ prototype }) {
  const { start } = prototype;
  let until;
  prototype.start = function () {
    until = this.until;
    // The check of limits passes over a run with no such time, so it would pass without checking.
    if (typeof until !== 'number') throw new Error('Permits no longer has the field `until`.');
    return start.call(this);
  };
  return () => until;
}
