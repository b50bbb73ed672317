import { runTransaction } from './transaction.mjs';

const READS = [
  ...['get', 'getBrief', 'getMany', 'list', 'peek', 'held'],
  ...['nextDue', 'count', 'histogram', 'deaths', 'topicsWithFormat', 'topicsWith'],
];
const WRITES = [
  ...['put', 'remove', 'claim', 'take', 'mark', 'swap', 'amend', 'renew', 'settle'],
  ...['move', 'revive', 'removeMany', 'setPaused', 'swapMany', 'indexTags'],
];
const HISTORY_STEPS = [
  ...['open', 'add', 'find', 'count', 'sample', 'topics', 'prune'],
  ...['indexTags', 'remove', 'scan'],
];
/** The index of the `session` among the arguments of each step that takes one. */
const SESSION_AT = { put: 2, remove: 1, amend: 1, get: 2, getBrief: 2, 'history.add': 1 };

const isDeadline = (argument) => typeof argument?.within === 'function';

/**
 * The backend that one simulated process sees. Each call travels to the real store and back on the
 * fake clock, and meets the faults that are planned for it. It ignores deadlines, as a backend may.
 */
export function connect(simulation, process, storage) {
  const { scheduler, database, faults, random } = simulation;
  const latency = () => 0.5 + 1.5 * random.next();

  function request(method, given, apply) {
    // The deadline belongs to the fake clock, so the real backend must not be given it.
    const deadline = given.find(isDeadline);
    const args = given.map((argument) => (isDeadline(argument) ? undefined : argument));
    const call = { process, method, args, lockWait: deadline?.lockWait };
    // A session holds real locks, so no time may pass between its writes and its commit.
    const isInSession = args[SESSION_AT[method]] !== undefined;
    const fault = isInSession ? {} : faults.faultFor(call);
    const travel = (extra = 0) => (isInSession ? 0 : latency() + extra);

    return new Promise((resolve, reject) => {
      const callbacks = deferCallbacks(call);
      const answer = (settle, value) =>
        scheduler.after(travel(fault.answerDelay), process, () => {
          if (!fault.losesAnswer) callbacks.replay();
          settle(value);
        });

      async function arrive() {
        if (fault.refuses) return answer(reject, new Error('The simulated database refused.'));
        const lock = isInSession ? undefined : await faults.lockFor(call);
        if (lock?.error) return scheduler.outside(lock.wait, () => answer(reject, lock.error));
        if (lock) return scheduler.outside(lock.wait, arrive);
        try {
          await simulation.prepare(call);
          const result = await apply(...call.args);
          if (WRITES.includes(method)) database.changed();
          await simulation.observe(call, result);
          if (fault.crashes) process.crash();
          else if (fault.losesAnswer) answer(reject, new Error('The answer was lost.'));
          else answer(resolve, result);
        } catch (error) {
          answer(reject, error);
        }
      }
      scheduler.outside(travel(fault.requestDelay), arrive);
    });
  }

  // The backends of an older release lack some methods.
  const stepsOf = (target, methods, prefix = '') =>
    Object.fromEntries(
      methods
        .filter((method) => target[method])
        .map((method) => [
          method,
          (...args) => request(prefix + method, args, (...sent) => target[method](...sent)),
        ]),
    );
  const runAll = (leases, work) => runTransaction(simulation, process, storage, leases, work);

  return {
    ...stepsOf(storage, [...READS, ...WRITES]),
    history: stepsOf(storage.history, HISTORY_STEPS, 'history.'),
    claimsExcept: true,
    keepsMarks: storage.keepsMarks,
    keepsResults: storage.keepsResults,
    knowsExtendedJournals: storage.knowsExtendedJournals,
    transactions: {
      obstacle: simulation.world.lacksTransactions ? 'it is simulated so' : undefined,
      timeLimit: storage.transactions.timeLimit,
      renewable: storage.transactions.renewable,
      runAll,
      run: (lease, work) => runAll([lease], async (session) => [await work(session)]),
    },
    async open() {},
    async close() {},
    async extend() {},
    now: () => new Promise((resolve) => scheduler.after(1, process, () => resolve(scheduler.now))),
    watch: (wake, signal) =>
      new Promise((resolve) => {
        const listener = (wakeUp) => scheduler.after(latency(), process, () => wake(wakeUp));
        database.listeners.add(listener);
        listener({});
        signal.addEventListener('abort', () => {
          database.listeners.delete(listener);
          resolve();
        });
      }),
  };
}

/** A backend calls `freed`, `met` and `passOver` when its answer has come, and not on the server. */
function deferCallbacks(call) {
  const calls = [];
  const deferred =
    (callback) =>
    (...args) =>
      calls.push(() => callback(...args));
  call.args = call.args.map((argument) => {
    if (typeof argument === 'function') return deferred(argument);
    if (!argument?.passOver) return argument;
    const met = argument.met && deferred(argument.met);
    return { ...argument, met, passOver: deferred(argument.passOver) };
  });
  return { replay: () => calls.splice(0).forEach((replay) => replay()) };
}
