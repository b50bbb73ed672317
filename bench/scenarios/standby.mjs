import { setTimeout as sleep } from 'node:timers/promises';
import { callAll, closeAndCheck, lastAck } from '../harness/deliveries.mjs';
import { FLEET, startFleet, startTimes, TRICKLE } from '../harness/trickle.mjs';
import { CONCURRENCY, now } from '../settings.mjs';

const CONTENDERS = ['pitstop', 'pitstop-postgres'];
/** The messages of a trickle after which one worker listens, and the others stand by. */
const SETTLING = 160;
const AFTER_FAULT = 50;
const FAULT_TIME = 4000;

/** Each puts a worker out of action, and may give a function that ends that. */
const FAULTS = {
  frozen(worker) {
    worker.signal('SIGSTOP');
    return () => worker.signal('SIGCONT');
  },
  blocked: (worker) => worker.call('block', { ms: FAULT_TIME }),
  async full(worker) {
    await worker.call('slowDown', { ms: FAULT_TIME });
    return () => worker.call('slowDown', { ms: TRICKLE.handlerTime });
  },
  killed: (worker) => void worker.signal('SIGKILL'),
};
const FAULT_NAMES = Object.keys(FAULTS);

/** Two workers are the worst case, since only one can notice the fault of the other. */
export const takeOver = {
  name: 'take-over',
  table: 'A trickle',
  contenders: CONTENDERS,
  once: true,
  figures: Object.fromEntries(
    FAULT_NAMES.map((name) => [name, `the watcher of 2 workers is ${name}: the latest start (ms)`]),
  ),
  async run(trial) {
    const { gap, handlerTime } = TRICKLE;
    const count = SETTLING + AFTER_FAULT;
    const result = { size: count };
    for (const [name, begin] of Object.entries(FAULTS)) {
      const work = { processes: 2, count, handlerTime };
      const { workers, producer } = await startFleet(trial, await trial.database(), work);
      await producer.call('trickle', { from: 0, to: SETTLING, gap });
      await lastAck(workers, SETTLING);
      const before = await callAll(workers, 'deliveredAt');
      const watcher = workers[before.findIndex((times) => times[SETTLING - 1] > 0)];

      const end = await begin(watcher);
      const dueAt = await producer.call('trickle', { from: SETTLING, to: count, gap });
      await sleep(FAULT_TIME - AFTER_FAULT * gap);
      await end?.();
      const alive = workers.filter((worker) => name !== 'killed' || worker !== watcher);
      const startedAt = startTimes(await callAll(alive, 'deliveredAt')).slice(SETTLING);
      if (startedAt.includes(0)) throw new Error(`A message waited for the ${name} watcher`);
      result[name] = Math.max(...dueAt.map((due, n) => startedAt[n] - due));
      await callAll([...alive, producer], 'close');
    }
    return result;
  },
  targets: (figure) =>
    CONTENDERS.map((contender) => ({
      name: `the latest start after a fault of the watcher, ms, ${contender}`,
      value: Math.max(...FAULT_NAMES.map((name) => figure(name, contender))),
      atMost: 2000,
    })),
};

const BURST = FLEET * CONCURRENCY;

export const burst = {
  name: 'burst',
  table: 'A trickle',
  contenders: [...CONTENDERS, 'released', 'released-postgres'],
  figures: {
    idle: `${BURST} messages of 2 s reach ${FLEET} idle workers: the latest start (ms)`,
    afterTrickle: 'the same after a trickle (ms)',
  },
  async run(trial) {
    const count = 2 * BURST + SETTLING;
    const work = { processes: FLEET, count };
    const { workers, producer } = await startFleet(trial, await trial.database(), work);
    const timeBurst = async (first) => {
      await callAll(workers, 'slowDown', { ms: 2000 });
      const storedAt = now();
      await producer.call('load', { first, count: BURST });
      await lastAck(workers, first + BURST);
      const startedAt = startTimes(await callAll(workers, 'deliveredAt'));
      return Math.max(...startedAt) - storedAt;
    };

    // The trickle comes first, because a process that has just been full does not stand by.
    await callAll(workers, 'slowDown', { ms: TRICKLE.handlerTime });
    await producer.call('trickle', { from: 0, to: SETTLING, gap: TRICKLE.gap });
    const afterTrickle = await timeBurst(SETTLING);
    await sleep(1000);
    const idle = await timeBurst(SETTLING + BURST);
    await closeAndCheck(workers, count);
    return { size: BURST, idle, afterTrickle };
  },
  targets: (figure) =>
    CONTENDERS.map((contender) => ({
      name: `the latest start of a burst, ms, ${contender}`,
      value: Math.max(figure('idle', contender), figure('afterTrickle', contender)),
      atMost: 1500,
    })),
};
