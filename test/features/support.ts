import { PitstopTester } from '../../src/testing/index.js';
import { boot, handler, HELD, T0 } from '../support/app.js';

export const RETRY = { attempts: 2, delay: '10s', maxDelay: '10s' };
export const idsOf = (happened) => happened.map(({ id }) => id);

/** A handler with steps, which is given its context first. */
export const stepsHandler = (handle, options = {}, topic = 'flow') =>
  handler(topic, (message, context) => handle(context, message), { steps: true, ...options });

/** Replicas on one fake clock and one store. Each has the providers that `providersOf` gives it. */
export async function bootFleet(backend, providersOf, { replicas = 1, options = {} } = {}) {
  const storage = (await backend.create())();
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
    /** Lets time pass while handlers are held. Every replica looks first, as its loop would. */
    pass(time: string | number = 0) {
      for (const { runtime } of apps) runtime.engine.wake({});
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
