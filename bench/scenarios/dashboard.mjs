import { load } from '../harness/drain.mjs';
import { TOPICS, withFutureMillion } from '../harness/million.mjs';

const PAGES = {
  first: 'no filter',
  topic: 'by topic',
  scheduled: 'scheduled',
  running: 'running',
  dead: 'dead',
  idPrefix: 'by id prefix',
  cursor: 'from a deep cursor',
};

export default {
  name: 'dashboard',
  table: 'The dashboard, with a million stored',
  contenders: ['pitstop'],
  million: 'future',
  figures: {
    stats: 'overview, cold (ms)',
    refresh: 'overview, refreshed (ms)',
    chart: 'chart, cold, the slowest of its three ranges (ms)',
    ...Object.fromEntries(
      Object.entries(PAGES).map(([name, filter]) => [name, `list page, ${filter} (ms)`]),
    ),
  },
  run: (trial) =>
    withFutureMillion(trial, async ({ database, count, at }) => {
      const child = trial.spawn('app');
      // Another app on another database: it warms the code, and no cache.
      const warmUp = await trial.database();
      await load(child, warmUp, { count: 2 * TOPICS, topics: TOPICS, at });
      await child.call('dashboard', { uri: warmUp.uri, count: 2 * TOPICS });
      return { size: count, ...(await child.call('dashboard', { uri: database.uri, count })) };
    }),
  targets: (figure) => [
    { name: 'dashboard overview, cold (ms)', value: figure('stats'), below: 1000 },
    { name: 'dashboard chart, cold (ms)', value: figure('chart'), below: 1000 },
    {
      name: 'dashboard, the slowest list page (ms)',
      value: Math.max(...Object.keys(PAGES).map((name) => figure(name))),
      below: 50,
    },
  ],
};
