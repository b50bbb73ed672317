import { setTimeout as sleep } from 'node:timers/promises';
import { callAll, lastAck } from '../harness/deliveries.mjs';
import { load, timeWorkers } from '../harness/drain.mjs';
import { busiest, HOMES, onBoth } from '../harness/features.mjs';
import { percentile } from '../harness/statistics.mjs';
import { now } from '../settings.mjs';

const SHARED = {
  table: 'Rates of keys, and limits at run time',
  contenders: HOMES,
  once: true,
  last: true,
};
const KEYS = 1_000;
const RATE = { max: 2, per: 1_000 };

export const keyRates = {
  ...SHARED,
  name: 'key-rates',
  figures: {
    rate: '1,000 keys at 2 a second, 4 processes (messages/s)',
    busiest: 'the most starts of one key in any one second',
  },
  async run(trial) {
    const work = { keys: KEYS, perKey: { rate: RATE }, waiting: true };
    const workers = Array.from({ length: 4 }, () => trial.spawn('worker'));
    const drain = async (count) => {
      const database = await trial.database();
      await load(workers[0], database, { count, keys: KEYS });
      return (await timeWorkers(workers, database, { ...work, count })).ledgers;
    };
    await drain(8 * KEYS);
    const size = KEYS * trial.size(60);
    const ledgers = await drain(size);

    const startsByKey = Array.from({ length: KEYS }, () => []);
    const starts = Array.from({ length: size }, (_, n) =>
      Math.max(...ledgers.map(({ deliveredAt }) => deliveredAt[n])),
    );
    starts.forEach((start, n) => startsByKey[n % KEYS].push(start));
    starts.sort((a, b) => a - b);
    return {
      size,
      // The first period's starts come at once, and so do not count.
      rate: ((size - KEYS * RATE.max) * 1_000) / (starts.at(-1) - starts[0]),
      busiest: Math.max(...startsByKey.map((ofKey) => busiest(ofKey, RATE.per))),
    };
  },
  targets: (figure) => [
    ...onBoth(figure, "a key's busiest second ÷ its rate", (of) => of('busiest') / RATE.max, {
      atMost: 1,
    }),
    ...onBoth(figure, 'a backlog ÷ the rates of its keys', (of) => of('rate') / KEYS / RATE.max, {
      atLeast: 0.85,
    }),
  ],
};

export const slowKey = {
  ...SHARED,
  name: 'slow-key',
  figures: {
    usual: 'lateness of keys at 1 a second, p50 (ms)',
    atFirst: 'the same while a key of 100,000 joins its line (ms)',
    beside: 'the same beside that key, afterwards (ms)',
  },
  async run(trial) {
    const size = trial.size(100_000);
    const [usual] = await latenessBeside(trial, 0);
    const [atFirst, beside] = await latenessBeside(trial, size);
    return { size, usual, atFirst, beside };
  },
  targets: (figure) =>
    onBoth(
      figure,
      'lateness added by a key that waits for its rate (ms)',
      (of) => of('beside') - of('usual'),
      { below: 100 },
    ),
};

export const waitingKeys = {
  ...SHARED,
  name: 'waiting-keys',
  figures: {
    none: 'an idle worker (requests in 70 s)',
    waiting: 'the same while 10,000 keys wait for 1 an hour (requests in 70 s)',
  },
  async run(trial) {
    const size = trial.size(10_000);
    return { size, none: await idleRequests(trial, 0), waiting: await idleRequests(trial, size) };
  },
  // An idle process looks for messages at random intervals, so two counts differ by a few.
  targets: (figure) =>
    onBoth(figure, 'idle requests that waiting keys add', (of) => of('waiting') - of('none'), {
      atMost: 3,
    }),
};

export const overrides = {
  ...SHARED,
  name: 'overrides',
  figures: {
    bootOfNone: 'a boot (requests)',
    bootOfMany: 'the same with 100,000 overrides (requests)',
    drainOfNone: 'drain, five messages on each key (messages/s)',
    drainOfMany: 'the same with 100,000 overrides (messages/s)',
    page: 'the slowest page of 1,000 overrides (ms)',
  },
  async run(trial) {
    const size = trial.size(100_000);
    const worker = trial.spawn('worker');
    const work = { count: trial.size(20_000), keys: trial.size(4_000) };
    const measure = async (count) => {
      const database = await trial.database();
      const page = await worker.call('storeOverrides', { uri: database.uri, count });
      const before = await database.requests();
      await worker.call('open', { uri: database.uri });
      await worker.call('start');
      await sleep(500);
      const boot = (await database.requests()) - before;
      await worker.call('close');
      await load(worker, database, work);
      return { page, boot, drain: (await timeWorkers([worker], database, work)).rate };
    };
    await measure(0);
    const [none, many] = [await measure(0), await measure(size)];
    return {
      size,
      bootOfNone: none.boot,
      bootOfMany: many.boot,
      drainOfNone: none.drain,
      drainOfMany: many.drain,
      page: many.page,
    };
  },
  targets: (figure) => [
    ...onBoth(
      figure,
      'a boot with overrides ÷ with none',
      (of) => of('bootOfMany') / of('bootOfNone'),
      { atMost: 1.1 },
    ),
    ...onBoth(
      figure,
      'a drain with overrides ÷ with none',
      (of) => of('drainOfMany') / of('drainOfNone'),
      { atLeast: 0.9 },
    ),
  ],
};

/**
 * Gives the median lateness of a trickle over many keys, beside one key with `backlog` due messages:
 * as soon as the worker has started, and again once it has fallen quiet.
 */
async function latenessBeside(trial, backlog) {
  const [size, database] = [100, await trial.database()];
  const { uri } = database;
  const [worker, producer] = [trial.spawn('worker'), trial.spawn('producer')];
  await load(producer, database, { count: backlog, first: 1_000_000, keys: 1 });
  const perKey = { rate: { max: 1, per: 1_000 } };
  await worker.call('open', { uri, count: 2 * size, waiting: true, perKey });
  await producer.call('open', { uri, producer: true });
  await worker.call('start');
  // A change stream opens in the background.
  await sleep(300);

  const trickle = (from) =>
    producer.call('trickle', { from, to: from + size, gap: 20, keys: KEYS });
  const dueAt = await trickle(0);
  await untilQuiet(database, 30);
  dueAt.push(...(await trickle(size)));
  await sleep(1_000);
  const [{ deliveredAt }] = await callAll([worker, producer], 'close');
  if (deliveredAt.includes(0)) throw new Error('A message of another key was not delivered');
  const late = dueAt.map((due, n) => deliveredAt[n] - due);
  return [late.slice(0, size), late.slice(size)].map((part) => percentile(part, 0.5));
}

/** Counts for longer than a minute, which is when a blocked key would first be checked. */
async function idleRequests(trial, keys) {
  const database = await trial.database();
  const worker = trial.spawn('worker');
  await load(worker, database, { count: 2 * keys, keys });
  const perKey = { rate: { max: 1, per: 3_600_000 } };
  await worker.call('open', { uri: database.uri, count: 2 * keys, perKey });
  await worker.call('start');
  const startedAt = now();
  if (keys > 0) await lastAck([worker], keys);
  // Fifteen seconds after its start, a process reads the sleeping turns once, for changed options.
  await sleep(startedAt + 20_000 - now());
  await untilQuiet(database, 3);
  const before = await database.requests();
  await sleep(70_000);
  const requests = (await database.requests()) - before;
  await worker.call('close');
  return requests;
}

/** Resolves after a second with no more than `most` requests. */
async function untilQuiet(database, most) {
  let before;
  do {
    before = await database.requests();
    await sleep(1_000);
  } while ((await database.requests()) - before > most);
}
