import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth } from '../harness/features.mjs';
import { lateness } from '../harness/lateness.mjs';

const keepHistory = '7 days';

export default {
  name: 'history',
  table: 'History and steps',
  contenders: HOMES,
  last: true,
  figures: {
    off: 'drain, no history (messages/s)',
    on: 'drain, with history (messages/s)',
    calm: 'lateness, due at once, p99, with history (ms)',
    sweeping: 'the same, while old rows are deleted (ms)',
  },

  async run(trial) {
    const size = trial.size(30_000);
    const off = await drain(trial, { count: size });
    const on = await drain(trial, { count: size, keepHistory });
    const work = { size: trial.size(200), keepHistory };
    const calm = await lateness(trial, work);
    // More than a sweep gets through while the trickle lasts.
    const database = await trial.database();
    const loader = trial.spawn('loader');
    await loader.call('furnish', {
      uri: database.uri,
      rows: trial.size(100_000),
      age: 30 * 86_400_000,
    });
    await loader.end();
    await database.loaded?.();
    const sweeping = await lateness(trial, work, { database, count: 0 });
    return { size, off: off.rate, on: on.rate, calm: calm.atOnce99, sweeping: sweeping.atOnce99 };
  },

  targets: (figure) => [
    ...onBoth(figure, 'drain with history ÷ without', (of) => of('on') / of('off'), {
      atLeast: 0.5,
    }),
    ...onBoth(figure, 'lateness that a sweep adds, p99 (ms)', (of) => of('sweeping') - of('calm'), {
      below: 50,
    }),
  ],
};
