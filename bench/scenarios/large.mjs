import { load, timeWorkers } from '../harness/drain.mjs';

/** Just under the default `maxMessageSize`. */
const BYTES = 1_000_000;

export default {
  name: 'large',
  table: 'In trouble',
  contenders: ['pitstop', 'released', 'pitstop-postgres', 'released-postgres'],
  once: true,
  figures: {
    heap: 'a backlog of 1 MB messages, peak heap (MiB)',
    rate: 'a backlog of 1 MB messages (messages/s)',
  },
  async run(trial) {
    const count = trial.size(1_000);
    const database = await trial.database();
    const loader = trial.spawn('loader');
    await load(loader, database, { count, bytes: BYTES, step: 50 });
    await loader.end();
    const work = { count, watchHeap: true, handlerTime: 5 };
    const { rate, ledgers } = await timeWorkers([trial.spawn('worker')], database, work);
    return { size: count, rate, heap: ledgers[0].peakHeap / 2 ** 20 };
  },
  targets: () => [],
};
