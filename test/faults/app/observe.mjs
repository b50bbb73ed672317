import { trueNow } from '../history.mjs';

/**
 * Logs the leases of a storage class, which no handler or event can see: a quick message is claimed
 * up to a second before it starts. Gives a function that finds the token of a delivery.
 */
export function observe({ prototype }, log) {
  const { claim, renew, settle } = prototype;
  const tokens = new Map();

  prototype.claim = async function (request, deadline) {
    const began = trueNow();
    const records = await claim.call(this, request, deadline);
    const claims = records.map(({ id, token, payload: { revision }, dueAt, leaseEnd }) => {
      tokens.set(`${id} ${revision} ${dueAt}`, token);
      return { id, token, revision, began, leaseEnd };
    });
    log('claim', claims);
    return records;
  };

  prototype.renew = async function (leases, leaseEnd, deadline) {
    const began = trueNow();
    const held = await renew.call(this, leases, leaseEnd, deadline);
    const renewals = leases.map(({ id, token }) => ({ id, token, began, leaseEnd }));
    log(
      'renew',
      renewals.filter((_, index) => held[index]),
    );
    return held;
  };

  prototype.settle = async function (settlements, deadline) {
    if (settlements[0].id === 'pitstop:probe') return settle.call(this, settlements, deadline);
    const leases = settlements.map(({ id, token }) => ({ id, token }));
    log('settling', leases);
    const held = await settle.call(this, settlements, deadline);
    log(
      'settled',
      leases.map((lease, index) => ({ ...lease, held: held[index] })),
    );
    return held;
  };

  return (id, revision, dueAt) => tokens.get(`${id} ${revision} ${dueAt}`);
}
