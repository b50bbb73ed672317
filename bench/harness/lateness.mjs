import { setTimeout as sleep } from 'node:timers/promises';
import { checkStored, closeAndCheck, lastAck } from './deliveries.mjs';
import { percentile } from './statistics.mjs';

export const LATENESS_FIGURES = {
  atOnce50: 'lateness, due at once, p50 (ms)',
  atOnce99: 'lateness, due at once, p99 (ms)',
  ahead50: 'lateness, due seconds ahead, p50 (ms)',
  ahead99: 'lateness, due seconds ahead, p99 (ms)',
  early: 'delivered early, in the worst run (messages)',
};

/**
 * One process stores a trickle of messages, and another delivers them.
 *
 * `stored`: a database to use, with the `count` of messages in it that are to stay.
 */
export async function lateness(trial, { size, gap = 20, keys, ...work }, stored) {
  const warmUp = Math.ceil(size / 4);
  const count = warmUp + 2 * size;
  const { uri } = stored?.database ?? (await trial.database());
  const [worker, producer] = [trial.spawn('worker'), trial.spawn('producer')];
  await worker.call('open', { ...work, uri, count, waiting: true });
  await producer.call('open', { uri, producer: true });
  await worker.call('start');
  // A change stream opens in the background.
  await sleep(300);

  const dueAt = [];
  const trickle = async (more, ahead) => {
    const range = { from: dueAt.length, to: dueAt.length + more };
    dueAt.push(...(await producer.call('trickle', { ...range, gap, ahead, keys })));
    await lastAck([worker], dueAt.length);
  };
  await trickle(warmUp);
  await trickle(size);
  await trickle(size, 2000);

  await checkStored(producer, stored?.count ?? 0);
  const [{ deliveredAt }] = await closeAndCheck([worker], count);
  const late = dueAt.map((due, n) => deliveredAt[n] - due);
  const [atOnce, ahead] = [late.slice(warmUp, -size), late.slice(-size)];
  return {
    size,
    atOnce50: percentile(atOnce, 0.5),
    atOnce99: percentile(atOnce, 0.99),
    ahead50: percentile(ahead, 0.5),
    ahead99: percentile(ahead, 0.99),
    early: ahead.filter((time) => time < 0).length,
  };
}
