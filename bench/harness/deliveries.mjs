import { setTimeout as sleep } from 'node:timers/promises';

const STALLED_AFTER = 30_000;

export const callAll = (children, task, options) =>
  Promise.all(children.map((child) => child.call(task, options)));

/** Waits for `count` written acks. Gives the time of the last, as its worker noted it. */
export async function lastAck(workers, count) {
  let [acks, movedAt] = [0, Date.now()];
  for (;;) {
    await sleep(200);
    const reports = await callAll(workers, 'progress');
    const total = reports.reduce((sum, report) => sum + report.acks, 0);
    if (total >= count) return Math.max(...reports.map((report) => report.lastAckAt));
    if (total > acks) [acks, movedAt] = [total, Date.now()];
    if (Date.now() - movedAt > STALLED_AFTER) throw new Error(`Stalled at ${acks} of ${count}`);
  }
}

/** Closes the workers, and throws unless each message reached one of them, once. */
export async function closeAndCheck(workers, count) {
  const ledgers = await callAll(workers, 'close');
  let [lost, repeated] = [0, 0];
  for (let n = 0; n < count; n++) {
    const times = ledgers.reduce((sum, ledger) => sum + ledger.deliveries[n], 0);
    if (times === 0) lost++;
    if (times > 1) repeated++;
  }
  const strays = ledgers.reduce((sum, ledger) => sum + ledger.strays, 0);
  if (lost || repeated || strays) {
    throw new Error(`Of ${count} messages: ${lost} lost, ${repeated} repeated, ${strays} unknown`);
  }
  return ledgers;
}

export async function checkStored(child, expected) {
  const stored = await child.call('count');
  if (stored !== expected) throw new Error(`${stored} messages are stored, not ${expected}`);
}
