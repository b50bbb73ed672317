import { setTimeout as sleep } from 'node:timers/promises';
import { meter } from './cost.mjs';
import { callAll, checkStored, closeAndCheck, lastAck } from './deliveries.mjs';
import { percentile } from './statistics.mjs';

/** 20 messages a second, each with a handler of 20 ms. */
export const TRICKLE = { gap: 50, handlerTime: 20 };
export const FLEET = 16;
const WARM_UP = 80;

/** Starts workers with no backlog, and a process that only stores. */
export async function startFleet(trial, database, { processes, ...work }) {
  const workers = Array.from({ length: processes }, () => trial.spawn('worker'));
  const producer = trial.spawn('producer');
  // The first creates the tables.
  await producer.call('open', { uri: database.uri, producer: true });
  await callAll(workers, 'open', { ...work, uri: database.uri, waiting: true, processes });
  await callAll(workers, 'start');
  // A change stream opens in the background.
  await sleep(300);
  return { workers, producer };
}

/** Gives when each message started, in whichever worker ran it. */
export const startTimes = (perWorker) =>
  Array.from(perWorker[0], (_, n) => Math.max(...perWorker.map((times) => times[n])));

/**
 * One process stores a steady trickle, and `processes` workers deliver it. The cost is counted
 * while the trickle is under way, and includes its stores.
 */
export async function trickle(trial, { size, processes, ahead = 0, keys }) {
  const { gap, handlerTime } = TRICKLE;
  // Messages keep being stored until the measured ones are due.
  const lead = ahead / gap;
  const count = WARM_UP + lead + size;
  const database = await trial.database();
  const fleet = await startFleet(trial, database, { processes, count, handlerTime });
  const { workers, producer } = fleet;
  const store = (from, to) => producer.call('trickle', { from, to, gap, ahead, keys });

  const dueAt = await store(0, WARM_UP + lead);
  const costOf = await meter(workers, database);
  dueAt.push(...(await store(WARM_UP + lead, count)));
  const cost = await costOf(size);
  await lastAck(workers, count);

  await checkStored(producer, 0);
  const ledgers = await closeAndCheck(workers, count);
  await producer.call('close');
  await Promise.all([...workers, producer].map((child) => child.end()));
  const startedAt = startTimes(ledgers.map(({ deliveredAt }) => deliveredAt));
  const late = dueAt.map((due, n) => startedAt[n] - due).slice(WARM_UP, WARM_UP + size);
  return {
    requests: cost.requests,
    serverCpu: cost.serverCpu / 1000,
    late50: percentile(late, 0.5),
    late99: percentile(late, 0.99),
  };
}
