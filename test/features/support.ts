import { PitstopTester } from '../../src/testing/index.js';
import { boot, deferred, handler, HELD, T0 } from '../support/app.js';
import { followWakeUps, runLeasingLoops } from './wake-ups.js';

export const RETRY = { attempts: 2, delay: '10s', maxDelay: '10s' };
export const idsOf = (happened) => happened.map(({ id }) => id);

/** A handler with steps, which is given its context first. */
export const stepsHandler = (handle, options = {}, topic = 'flow') =>
  handler(topic, (message, context) => handle(context, message), { steps: true, ...options });

/** Replicas on one fake clock and one store. Each has the providers that `providersOf` gives it. */
export async function bootFleet(backend, providersOf, { replicas = 1, options = {} } = {}) {
  const storage = (await backend.create())();
  const wakeUps = followWakeUps(storage);
  const tester = new PitstopTester({ now: T0, storage });
  const join = (providers, own = {}) =>
    boot({ tester, providers, options: { retry: RETRY, loopTime: '1 day', ...options, ...own } });
  const apps = [];
  for (let index = 0; index < replicas; index++) apps.push(await join(providersOf(index)));
  const { pitstop } = apps[0];
  return {
    ...apps[0],
    apps,
    join,
    tester,
    storage,
    /** Each entry is an id, or the options of a store with its `id`. */
    store: (entries, shared = {}) =>
      pitstop.storeMany(
        entries.map((entry) => ({ message: {}, ...shared, ...(entry.id ? entry : { id: entry }) })),
      ),
    /** Lets time pass while handlers are held. A wake-up that the backend does not send stays lost. */
    async pass(time: string | number = 0) {
      if (!(await wakeUps.arrived())) runLeasingLoops(apps);
      return tester.advance(time, HELD);
    },
  };
}

/** A handler whose calls stay open until the test ends them, by id. */
export function gates() {
  const open = new Map();
  const started = [];
  return {
    started,
    running: () => [...open.keys()],
    handle: (_, context) =>
      new Promise((resolve, reject) => {
        started.push(context.id);
        open.set(context.id, { resolve, reject, context });
      }),
    context: (id) => open.get(id).context,
    end(id, error = undefined) {
      const { resolve, reject } = open.get(id);
      open.delete(id);
      return error ? reject(error) : resolve();
    },
  };
}

/** Makes an app write nothing more, as if its process had died. */
export function crash({ runtime: { engine, requests } }) {
  requests.close();
  for (const delivery of engine.runner.leases.all()) engine.runner.leases.lose(delivery, 'lost');
  engine.halt();
  engine.runner.abandonAll();
}

/** Lists the calls of these steps of a storage from now on, each with its result once it has one. */
export function recordCalls(storage, steps: string[]) {
  const calls = [];
  for (const step of steps) {
    const original = storage[step].bind(storage);
    storage[step] = async (...args) => {
      const call = { step, args, result: undefined };
      calls.push(call);
      call.result = await original(...args);
      return call.result;
    };
  }
  return calls;
}

/** Holds back the answer to the next matching call of a step, which is applied at once. */
export function delayAnswer(storage, step: string, matches: (...args) => boolean = () => true) {
  const applied = deferred();
  const released = deferred();
  const original = storage[step].bind(storage);
  storage[step] = async (...args) => {
    if (!matches(...args)) return original(...args);
    storage[step] = original;
    const result = await original(...args);
    applied.resolve();
    await released.promise;
    return result;
  };
  return { applied: applied.promise, release: released.resolve };
}

/** Applies the next `swap` of an id with this prefix, and then rejects as if its answer were lost. */
export function loseAnswerOfSwap(storage, idPrefix: string) {
  const swap = storage.swap.bind(storage);
  storage.swap = async (id, ...rest) => {
    if (!id.startsWith(idPrefix)) return swap(id, ...rest);
    storage.swap = swap;
    await swap(id, ...rest);
    throw new Error('The answer was lost.');
  };
}
