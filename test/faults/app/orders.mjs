// Messages with subscribers. The workers are one service, with `mail` and the transactional
// `ledger`, and the producers are another, with `audit`. A rollback takes the first one down.
import { setTimeout as sleep } from 'node:timers/promises';
import { ORDER_SUBSCRIBERS } from '../plans.mjs';
import { log } from './member.mjs';
import { library } from './nest.mjs';

export const HAS_SUBSCRIBERS = 'unsubscribe' in library.PitstopService.prototype;
const ORDERS_PER_KEY = 4;

/** Stores the orders of one key, each after the one before has been confirmed. */
export async function tellOrders(pitstop, key, surely) {
  const isSubscribed = async () =>
    (await surely(() => pitstop.subscriptions())).length === ORDER_SUBSCRIBERS.length;
  while (!(await isSubscribed())) await sleep(500);
  for (let place = 0; place < ORDERS_PER_KEY; place++) {
    const id = `${key}-${place}`;
    // With `oncePer`, a store that is repeated after a rejection cannot store a second order.
    await surely(() => pitstop.store({ id, place }, { topic: 'order', key, oncePer: '1h' }));
    log('order', { id, key });
  }
}

/** `commit` is the write of a transactional subscriber. */
export function orderHandler(subscriber, commit) {
  async function handle({ id, place }, { attempt, session }) {
    if (commit) await commit(id, session);
    await sleep(20);
    if (subscriber === 'mail' && place === 1 && attempt === 1) throw new Error('This fails once.');
    log('received', { id, subscriber });
  }
  const inTransaction = commit && { transactional: true, timeout: '2s' };
  return { topic: 'order', options: { subscriber, ...inTransaction }, handle };
}
