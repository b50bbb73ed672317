import { ORDER_SUBSCRIBERS } from '../plans.mjs';

/** Each subscriber gets each order, after the one before it in its key. The ledger commits once. */
export function brokenOrders({ orders, receipts, counters }) {
  const firstReceipts = new Map();
  for (const { id, subscriber, at } of receipts.toReversed()) {
    firstReceipts.set(`${id} ${subscriber}`, at);
  }
  const latestOfKey = new Map();
  return orders.flatMap(({ id, key }) => {
    const before = latestOfKey.get(key);
    latestOfKey.set(key, id);
    const problems = ORDER_SUBSCRIBERS.flatMap((subscriber) => {
      const at = firstReceipts.get(`${id} ${subscriber}`);
      if (at === undefined) return `${subscriber} never got it`;
      const isEarly = at < firstReceipts.get(`${before} ${subscriber}`);
      return isEarly ? `${subscriber} got it before ${before}` : [];
    });
    const commits = counters.get(id) ?? 0;
    if (commits !== 1) problems.push(`the ledger committed it ${commits} times`);
    return problems.map((sentence) => `${id}: ${sentence}`);
  });
}
