import { backends } from '../../support/backends.js';
import { bootFleet, stepsHandler } from '../support.js';

export const FLOW = { topic: 'flow', id: 'a' };
export const fail = () => Promise.reject(new Error('No luck'));
export const resultOf = async (pitstop, id = 'a') =>
  (await pitstop.history({ id })).items[0].result;

/** Boots an app with a handler with steps, and stores one message that has not run yet. */
export async function start(
  handle,
  { backend = backends[0], others = [], store = {}, options = {}, own = {} }: any = {},
) {
  const fleet = await bootFleet(backend, () => [stepsHandler(handle, own), ...others], {
    options: { keepHistory: '400 days', ...options },
  });
  await fleet.pitstop.store({}, { ...FLOW, ...store });
  return fleet;
}

/** Lists the calls of the functions that `work` makes. Each fails its first `failures` calls. */
export function effects() {
  const log: string[] = [];
  const work =
    (name, failures = 0) =>
    async () => {
      log.push(name);
      const calls = log.filter((each) => each === name).length;
      if (calls <= failures) throw new Error(`${name} failed`);
      return name;
    };
  return { log, work };
}
