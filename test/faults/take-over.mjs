// The run `take-over`. It strikes the worker that listens for wake-ups while another stands by, and
// checks that the other starts every later message in time. Two workers are the worst case.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { end, own } from '../servers/owned.mjs';
import { inTime } from '../servers/wait.mjs';

/** The latest that a message may start, in milliseconds after its `store` has resolved. */
const BOUND = 2_000;
const GAP = 50;
const FAULT_LASTS = 5_000;
/** One worker counts as the watcher once it has started this many messages in a row. */
const IN_A_ROW = 40;
/** This is more than a worker has slots. */
const AFTER_FAULT = 40;

const FAULTS = {
  kill: (worker) => end(worker, 'SIGKILL'),
  freeze: (worker) => worker.kill('SIGSTOP'),
  block: (worker) => worker.send({ fault: 'block', lasts: FAULT_LASTS }),
  fill: (worker) => worker.send({ fault: 'fill', lasts: FAULT_LASTS }),
};

export async function passesTakeOver({ backend }, server) {
  let passed = true;
  for (const [fault, strike] of Object.entries(FAULTS)) {
    const latest = await inTime('a take-over', timeTakeOver(server, fault, strike), 120_000);
    const verdict = latest <= BOUND ? 'ok' : 'FAILED';
    console.log(
      `${verdict} ${backend}, take-over after ${fault}: the latest start in ${latest} ms`,
    );
    passed &&= latest <= BOUND;
  }
  return passed;
}

/** Gives the highest lateness of the messages that were stored after the fault. */
async function timeTakeOver(server, fault, strike) {
  const { createApp, library } = await import('./app/nest.mjs');
  const connection = await server.createDatabase(`take-over-${fault}`);
  const options = { ...connection.options, autoStart: false };
  const producer = await (await createApp({ ...connection, options })).init();
  const starts = new Map();
  const workers = await Promise.all([0, 1].map(() => startWorker(connection, starts)));
  const store = async () => {
    const { id } = await producer.get(library.PitstopService).store({}, { in: 0 });
    const storedAt = Date.now();
    await sleep(GAP);
    return { id, storedAt };
  };

  try {
    let last;
    while (!hasWatcher(starts)) last = await store();
    // A message that the watcher has leased would wait for its lease to end.
    while (!starts.has(last.id)) await sleep(GAP);
    await strike(starts.get(last.id).worker);
    await sleep(GAP);
    const later = [];
    while (later.length < AFTER_FAULT) later.push(await store());
    await sleep(BOUND);
    return Math.max(
      ...later.map(({ id, storedAt }) => (starts.get(id)?.startedAt ?? Infinity) - storedAt),
    );
  } finally {
    await Promise.all(workers.map((worker) => end(worker, 'SIGKILL')));
    await producer.close();
  }
}

async function startWorker(connection, starts) {
  const worker = own(
    fork(new URL('app/prompt.mjs', import.meta.url), [JSON.stringify(connection)]),
  );
  await once(worker, 'message');
  return worker.on('message', ({ id, startedAt }) => starts.set(id, { worker, startedAt }));
}

function hasWatcher(starts) {
  const latest = [...starts.values()].slice(-IN_A_ROW).map(({ worker }) => worker);
  return latest.length === IN_A_ROW && new Set(latest).size === 1;
}
