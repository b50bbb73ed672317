import { load } from '../harness/drain.mjs';
import { TOPICS } from '../harness/million.mjs';

const CONTENDERS = {
  pitstop: 'MongoDB',
  'pitstop-postgres': 'PostgreSQL',
  'pitstop-sqlite': 'SQLite',
};
const VIEWS = {
  stats: 'counts',
  attention: 'what needs attention, with its counts',
  chart: 'what falls due, the slowest of three ranges',
  trend: "a topic's past, the slowest of three ranges",
  groups: 'the dead by error',
  deadSearch: 'a search of the dead that finds none',
};
const PAGES = {
  first: 'messages',
  topic: 'messages by topic',
  ...Object.fromEntries(
    ['scheduled', 'running', 'overdue', 'retrying', 'dead'].map((state) => [
      state,
      `${state} messages`,
    ]),
  ),
  idPrefix: 'messages by id prefix',
  cursor: 'messages from a deep cursor',
  newestDead: 'the dead, newest first',
  schedules: 'schedules',
  history: 'history',
  historyId: 'history by id',
  historySearch: 'history by a search for an exact id',
  historyKey: 'history by key',
  historyTopic: 'history by topic',
  historyOutcome: 'history by outcome',
  commonPrefix: 'history by a prefix of every id',
  rarePrefix: 'history by a prefix of old ids',
};
const labelled = (texts, toLabel) =>
  Object.entries(texts).map(([name, text]) => [name, toLabel(text)]);

export default {
  name: 'dashboard',
  table: 'The dashboard, with a million messages and a million rows of history',
  contenders: Object.keys(CONTENDERS),
  once: true,
  last: true,
  figures: Object.fromEntries([
    ['firstAttention', 'what needs attention, just after the first boot of a dashboard (ms)'],
    ...labelled(VIEWS, (text) => `${text}, cold (ms)`),
    ...labelled(PAGES, (text) => `a page of ${text} (ms)`),
  ]),

  async run(trial) {
    const child = trial.spawn('app');
    const measure = async (count) => {
      const sizes = { count, schedules: Math.ceil(count / 1_000), dead: Math.ceil(count / 250) };
      const database = await trial.database();
      const loader = trial.spawn('loader');
      await loader.call('furnish', { uri: database.uri, rows: count, ...sizes });
      // Within the hour, so that each chart of what falls due counts them all.
      await load(loader, database, { count, topics: TOPICS, at: Date.now() + 55 * 60_000 });
      await loader.end();
      return child.call('dashboard', { uri: database.uri, ...sizes });
    };
    // Another app on another database: it warms the code, and no cache.
    await measure(2 * TOPICS);
    const size = Math.max(2 * TOPICS, trial.size(1_000_000));
    return { size, ...(await measure(size)) };
  },

  targets: (figure) =>
    Object.entries(CONTENDERS).flatMap(([contender, label]) => {
      const slowest = (names) =>
        Math.max(...Object.keys(names).map((name) => figure(name, contender)));
      return [
        {
          name: `dashboard, the slowest view, cold, on ${label} (ms)`,
          value: slowest(VIEWS),
          below: 1000,
        },
        {
          name: `dashboard, the slowest list page, on ${label} (ms)`,
          value: slowest(PAGES),
          below: 50,
        },
      ];
    }),
};
