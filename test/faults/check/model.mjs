/**
 * Sorts a history by message. Each has its `writes` (stores and removes) and its `leases`, both in
 * order, and its `runs`, in the order of their claims.
 */
export function toModel(history) {
  const messages = new Map();
  const model = {
    faults: [],
    counters: new Map(),
    overrides: [],
    orders: [],
    receipts: [],
    exports: [],
    deathsTold: new Set(),
    tenants: [],
    storedTenants: new Set(),
    left: [],
    crashes: [],
    flows: new Map(),
    sagas: new Map(),
  };
  const ofSaga = (event) =>
    model.sagas.set(event.id, [...(model.sagas.get(event.id) ?? []), event]);
  const ofFlow = (event) =>
    model.flows.set(event.id, [...(model.flows.get(event.id) ?? []), event]);
  const messageOf = ({ id }) => {
    if (!messages.has(id)) messages.set(id, { id, writes: [], leases: [], runs: [], rows: [] });
    return messages.get(id);
  };
  const leaseOf = (event) => {
    const lease = messageOf(event).leases.findLast(({ token }) => token === event.token);
    if (!lease) throw new Error(`The history has no claim for ${JSON.stringify(event)}.`);
    return lease;
  };

  const readers = {
    store: (event) => messageOf(event).writes.push(event),
    remove: (event) => messageOf(event).writes.push(event),
    claim: (event) => messageOf(event).leases.push({ ...event, renewals: [], runs: [] }),
    renew: (event) => leaseOf(event).renewals.push(event),
    settling: (event) => (leaseOf(event).settlingAt ??= event.at),
    settled: (event) => (leaseOf(event).settled ??= event),
    start: (event) => leaseOf(event).runs.push({ ...event, lease: leaseOf(event) }),
    finish: (event) => (leaseOf(event).runs.at(-1).finish = event),
    row: (event) => messageOf(event).rows.push(event),
    ...{ flow: ofFlow, step: ofFlow, recorded: ofFlow, flowed: ofFlow },
    ...{ saga: ofSaga, effect: ofSaga, undone: ofSaga, sagaDied: ofSaga, sagaReturned: ofSaga },
    limits: (event) => model.overrides.push(event),
    limitsRead: (event) => model.overrides.push(event),
    order: (event) => model.orders.push(event),
    received: (event) => model.receipts.push(event),
    export: (event) => model.exports.push(event),
    toldOfDeath: ({ id }) => model.deathsTold.add(id),
    tenant: (event) => model.tenants.push(event),
    secret: ({ id }) => model.storedTenants.add(id),
    fault: (event) => model.faults.push(event),
    counter: ({ id, count }) => model.counters.set(id, count),
    left: (event) => model.left.push(event),
    end: () => undefined,
    crash: (event) => model.crashes.push(event),
  };
  for (const event of history) readers[event.type](event);

  for (const message of messages.values()) {
    message.leases.sort((a, b) => a.began - b.began);
    message.runs = message.leases.flatMap((lease) => lease.runs);
    message.transactional = message.writes[0]?.topic === 'counted';
  }
  return { ...model, messages: [...messages.values()], end: history.at(-1)?.at };
}

/** The store that a lease or a run is of. */
export function storeOf({ writes }, { revision }) {
  return writes.find((write) => write.revision === revision);
}

/** The claim and its renewals, each with the `leaseEnd` that it set. */
export function grantsOf(lease) {
  return [lease, ...lease.renewals];
}
