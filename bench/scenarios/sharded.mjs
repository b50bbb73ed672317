import { drain, load } from '../harness/drain.mjs';
import { lateness, LATENESS_FIGURES } from '../harness/lateness.mjs';
import { TOPICS } from '../harness/million.mjs';

const DAY = 86_400_000;

export default {
  name: 'sharded',
  table: 'A sharded cluster, with a million stored',
  contenders: ['pitstop-sharded'],
  once: true,
  // The cluster's four servers would slow whatever came after.
  last: true,
  figures: { ...LATENESS_FIGURES, rate: 'drain, empty handler (messages/s)' },

  async run(trial) {
    const stored = { database: await trial.database(), count: trial.size(1_000_000) };
    const loader = trial.spawn('million');
    const future = { count: stored.count, at: Date.now() + DAY, topics: TOPICS };
    await load(loader, stored.database, future);
    await loader.end();

    const late = await lateness(trial, { size: trial.size(200), gap: 100, anyTopic: true }, stored);
    const { rate } = await drain(trial, { count: trial.size(20_000), anyTopic: true }, stored);
    return { ...late, rate };
  },

  targets: (figure) =>
    [
      ['atOnce99', 'due at once', 1_200],
      ['ahead99', 'due seconds ahead', 500],
    ].map(([key, when, below]) => ({
      name: `sharded, lateness ${when}, p99 (ms)`,
      value: figure(key, 'pitstop-sharded'),
      below,
    })),
};
