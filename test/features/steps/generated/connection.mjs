const CALLS = [
  ...['get', 'getBrief', 'list', 'peek', 'held', 'nextDue', 'count', 'histogram', 'deaths'],
  ...['put', 'remove', 'claim', 'take', 'mark', 'swap', 'amend', 'renew', 'settle'],
  ...['move', 'revive', 'removeMany', 'setPaused'],
];
const HISTORY_CALLS = ['open', 'add', 'find', 'count', 'sample', 'topics', 'prune'];

/** A deadline belongs to the fake clock, so the real backend must not be given it. */
const withoutDeadline = (argument) =>
  typeof argument?.within === 'function' ? undefined : argument;

/**
 * The backend that one process sees. Each call travels to the real store and back on the fake
 * clock, and the run reaches one point before the store applies it and one after.
 */
export function connect(run, process, latency) {
  const { scheduler, store } = run;
  const { storage } = store;

  function request(target, method, args) {
    return new Promise((resolve, reject) => {
      scheduler.outside(latency, async () => {
        run.reach(process, `before ${method}`);
        if (process.hasExited) return;
        try {
          const result = await target[method](...args.map(withoutDeadline));
          store.afterCall(method, args);
          run.reach(process, `after ${method}`);
          scheduler.after(latency, process, () => resolve(result));
        } catch (error) {
          run.fail(`The store refused ${method}: ${error.stack}`);
          scheduler.after(latency, process, () => reject(error));
        }
      });
    });
  }

  const callsOf = (target, methods) =>
    Object.fromEntries(
      methods
        .filter((method) => target[method])
        .map((method) => [method, (...args) => request(target, method, args)]),
    );

  return {
    ...callsOf(storage, CALLS),
    history: callsOf(storage.history, HISTORY_CALLS),
    claimsExcept: storage.claimsExcept,
    keepsMarks: storage.keepsMarks,
    knowsExtendedJournals: storage.knowsExtendedJournals,
    async open() {},
    async close() {},
    async extend() {},
    now: async () => scheduler.now,
    watch(wake) {
      const listener = (wakeUp) => scheduler.after(latency, process, () => wake(wakeUp));
      store.listeners.add(listener);
      listener({});
      return new Promise(() => {});
    },
  };
}
