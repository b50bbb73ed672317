/**
 * Runs a transaction of the real backend for a simulated process. The backend and the handler take
 * turns: the fake clock stands still while the backend works, and moves while the handler does.
 */
export function runTransaction(simulation, process, storage, leases, work) {
  const { scheduler, database, faults } = simulation;
  const fault = faults.faultFor({ process, method: 'commit', args: [leases] });
  let session;
  let endTurn;

  /** Resolves when the backend calls the handler, or has ended the transaction. */
  const backendsTurn = (step) =>
    new Promise((resolve) => {
      endTurn = resolve;
      step();
    });

  const callHandler = (given) =>
    new Promise((commit, rollBack) => {
      session = given;
      const finish = (step) => {
        if (!process.openTransactions.delete(abandon)) return;
        scheduler.outside(0, () => backendsTurn(step));
      };
      const abandon = () => finish(() => rollBack(new Error('The connection was closed.')));
      process.openTransactions.add(abandon);
      if (process.hasExited) abandon();
      scheduler.after(1, process, () =>
        work(session).then(
          (settlements) => (fault.refuses ? abandon() : finish(() => commit(settlements))),
          (error) => finish(() => rollBack(error)),
        ),
      );
      endTurn();
    });

  return new Promise((resolve, reject) => {
    const answer = (settle, value) => scheduler.after(1, process, () => settle(value));
    async function transact() {
      try {
        const hasCommitted = await storage.transactions.runAll(leases, callHandler);
        database.changed();
        if (hasCommitted) await simulation.committed(session, leases[0].record.topic);
        if (fault.crashes) process.crash();
        else if (fault.losesAnswer) answer(reject, new Error('The answer was lost.'));
        else answer(resolve, hasCommitted);
      } catch (error) {
        answer(reject, error);
      }
      endTurn();
    }
    scheduler.outside(1, () => backendsTurn(transact));
  });
}
