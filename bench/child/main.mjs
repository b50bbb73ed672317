/** The process that holds a contender. It runs what `harness/child.mjs` asks for. */
import { contenders } from '../contenders/index.mjs';
import { Ledger } from './ledger.mjs';
import * as storing from './storing.mjs';
import { now } from '../settings.mjs';

const { adapter, server } = contenders[process.argv[2]];
const loading = import(`../contenders/${adapter}.mjs`);
let queue, ledger;

const tasks = {
  async open(work) {
    ledger = new Ledger(work);
    const { handle, acked } = ledger;
    queue = await (await loading).open({ ...work, server, handle, acked });
    globalThis.gc();
  },
  start: () => queue.start(),
  progress: () => ({ acks: ledger.acks, lastAckAt: ledger.lastAckAt }),
  deliveredAt: () => ledger.deliveredAt,
  /** Blocks the event loop, from just after the answer. */
  block({ ms }) {
    setImmediate(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms));
  },
  slowDown: ({ ms }) => ledger.slowDown(ms),
  count: () => queue.count(),
  cpu: () => process.cpuUsage().user + process.cpuUsage().system,
  liveHeap() {
    globalThis.gc();
    return process.memoryUsage().heapUsed;
  },
  async close() {
    await queue.close();
    return ledger.close();
  },
  dashboard: async (options) =>
    (await import('./dashboard.mjs')).timeDashboard({ ...options, server }),
  furnish: async (options) => (await import('./furnish.mjs')).furnish({ ...options, server }),
  storeOverrides: async (options) =>
    (await import('./overrides.mjs')).storeOverrides({ ...options, server }),
  steps: async ({ task, ...options }) =>
    (await import('./steps.mjs'))[task]({ ...options, server }),
  results: async ({ task, ...options }) =>
    (await import('./results.mjs'))[task]({ ...options, server }),
  timeTags: async (options) => (await import('./tags.mjs')).timeTags({ ...options, server }),
  async timeRuns(work) {
    const startedAt = now();
    await queue.runAll(work);
    return now() - startedAt;
  },
};

process.on('message', async ({ task, options }) => {
  try {
    const result = await (tasks[task] ? tasks[task](options) : storing[task](queue, options));
    process.send({ result });
  } catch (error) {
    process.send({ error: error?.stack ?? String(error) });
  }
});
process.on('disconnect', () => process.exit());
