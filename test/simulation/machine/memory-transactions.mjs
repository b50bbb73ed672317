/**
 * Gives the memory backend with transactions that really roll back. The writes of a session are
 * kept aside, and are applied together with the acks if the leases are still held.
 */
export function memoryWithTransactions({ MemoryStorage }, renewable) {
  const storage = new MemoryStorage();

  const amend = storage.amend.bind(storage);
  storage.amend = async (amendments, session) => {
    if (!session) return amend(amendments);
    session.writes.push(() => amend(amendments));
    return amendments.map(() => true);
  };

  // Only copies are stored in a session, and they are new.
  const put = storage.put.bind(storage);
  storage.put = async (writes, now, session) => {
    if (!session) return put(writes, now);
    session.writes.push(() => put(writes, now));
    return writes.map(({ record }) => ({ action: 'insert', dueAt: record.dueAt }));
  };

  const addRows = storage.history.add.bind(storage.history);
  storage.history.add = async (rows, session) => {
    if (session) session.writes.push(() => addRows(rows));
    else await addRows(rows);
  };

  async function areCurrent(leases) {
    for (const { id, token, version } of leases) {
      const record = await storage.get(id);
      if (record?.token !== token || record.version !== version) return false;
    }
    return true;
  }

  async function runAll(leases, work) {
    if (!(await areCurrent(leases))) return false;
    const session = { writes: [] };
    const settlements = await work(session);
    if (!(await areCurrent(leases))) return false;
    for (const write of session.writes) await write();
    await storage.settle(settlements);
    return true;
  }

  storage.transactions = { obstacle: undefined, timeLimit: Infinity, renewable, runAll };
  return storage;
}
