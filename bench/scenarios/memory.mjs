import { setTimeout as sleep } from 'node:timers/promises';
import { load, timeWorkers } from '../harness/drain.mjs';
import { million, TOPICS } from '../harness/million.mjs';
import { progress } from '../harness/progress.mjs';

export default {
  name: 'memory',
  table: 'At scale',
  contenders: ['pitstop'],
  million: 'due',
  once: true,
  figures: {
    tenth: 'peak heap, draining 100,000 (MiB)',
    whole: 'peak heap, draining a million (MiB)',
    rate: `drain, a million due over ${TOPICS} topics (messages/s)`,
  },
  async run(trial) {
    const stored = await million(trial);
    const count = trial.size(100_000);
    const database = await trial.database();
    await load(trial.spawn('loader'), database, { count, topics: TOPICS });
    const tenth = await watchDrain(trial, { database, count });

    const wait = Math.max(0, stored.at - Date.now());
    progress(
      `draining the million${wait ? `, which fall due in ${Math.ceil(wait / 1000)} s` : ''}`,
    );
    await sleep(wait);
    const whole = await watchDrain(trial, stored);
    return { size: stored.count, tenth: tenth.peak, whole: whole.peak, rate: whole.rate };
  },
  targets: (figure) => [
    {
      name: 'peak heap, a million ÷ 100,000',
      value: figure('whole') / figure('tenth'),
      atMost: 1.2,
    },
  ],
};

async function watchDrain(trial, { database, count }) {
  const work = { count, anyTopic: true, watchHeap: true };
  const { rate, ledgers } = await timeWorkers([trial.spawn('worker')], database, work);
  return { rate, peak: ledgers[0].peakHeap / 2 ** 20 };
}
