import { drain, load } from '../harness/drain.mjs';
import { TOPICS } from '../harness/million.mjs';
import { median } from '../harness/statistics.mjs';

const DAY = 86_400_000;
const PARTS = 10;

export default {
  name: 'ten-million',
  table: 'At scale',
  contenders: ['pitstop'],
  once: true,
  last: true,
  figures: {
    empty: 'drain, in turn with ten million stored (messages/s)',
    full: 'drain, ten million future messages stored (messages/s)',
    emptyHeap: 'peak heap, nothing else stored (MiB)',
    fullHeap: 'peak heap, ten million stored (MiB)',
  },
  async run(trial) {
    const count = trial.size(10_000_000 / PARTS);
    const stored = { database: await trial.database(), count: PARTS * count };
    const loader = trial.spawn('loader');
    for (let part = 0; part < PARTS; part++) {
      await load(loader, stored.database, { count, at: Date.now() + DAY, topics: TOPICS });
    }
    await loader.end();
    await stored.database.checkpoint();

    const work = { count: trial.size(30_000), anyTopic: true, watchHeap: true };
    const [empty, full] = [[], []];
    while (full.length < trial.options.runs) {
      empty.push(await drain(trial, work));
      full.push(await drain(trial, work, stored));
    }
    const rate = (runs) => median(runs.map((run) => run.rate));
    const heap = (runs) => median(runs.map(({ ledgers }) => ledgers[0].peakHeap / 2 ** 20));
    return {
      size: stored.count,
      empty: rate(empty),
      full: rate(full),
      emptyHeap: heap(empty),
      fullHeap: heap(full),
    };
  },
  targets: (figure) => [
    { name: 'ten million stored ÷ none', value: figure('full') / figure('empty'), atLeast: 0.9 },
    {
      name: 'their peak heap ÷ none',
      value: figure('fullHeap') / figure('emptyHeap'),
      atMost: 1.1,
    },
  ],
};
