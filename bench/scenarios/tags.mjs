import { load } from '../harness/drain.mjs';
import { HOMES, onBoth } from '../harness/features.mjs';

const MATCHES = 100;
const CALLS = ['list', 'history', 'purge'];

export default {
  name: 'tags',
  table: 'A tag with 100 matches, among a million tagged messages and a million tagged rows',
  contenders: HOMES,
  once: true,
  last: true,
  figures: Object.fromEntries(CALLS.map((call) => [call, `${call} (ms)`])),

  async run(trial) {
    const tenants = trial.size(1_000_000 / MATCHES);
    const size = tenants * MATCHES;
    const database = await trial.database();
    const loader = trial.spawn('loader');
    await loader.call('furnish', { uri: database.uri, rows: size, tenants });
    await load(loader, database, { count: size, tenants, at: Date.now() + 86_400_000 });
    await loader.end();
    const times = await trial
      .spawn('app')
      .call('timeTags', { uri: database.uri, matches: MATCHES });
    return { size, ...times };
  },

  targets: (figure) =>
    CALLS.flatMap((call) =>
      onBoth(figure, `${call} by tag (ms)`, (of) => of(call), { below: 100 }),
    ),
};
