import { setTimeout as sleep } from 'node:timers/promises';
import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth } from '../harness/features.mjs';
import { againstReleased } from '../harness/released.mjs';
import { median } from '../harness/statistics.mjs';

const TABLE = 'History and steps';
const STEPS = 10;
const CONCURRENCY = 100;

/** Runs a task of `child/steps.mjs`, on a fresh database unless it is given one. */
const caller = (trial, child) => async (task, work) =>
  child.call('steps', { task, uri: work?.uri ?? (await trial.database()).uri, ...work });

export const steps = {
  name: 'steps',
  table: TABLE,
  contenders: [...HOMES, 'released', 'released-postgres', 'dbos'],
  last: true,
  figures: {
    rate: 'runs of ten empty steps (steps/s)',
    plain: 'the plain drain, beside that (messages/s)',
    growth: 'a run of 1,000 steps, its last hundred ÷ its first',
    notice: 'from `notify` to the handler, p50 (ms)',
    atOnce: 'from `store` to the handler, p50 (ms)',
    fanOut: '1,000 children (ms)',
    fanOutPlain: '1,000 plain messages, stored and drained (ms)',
  },

  async run(trial) {
    const child = trial.spawn('worker');
    const call = caller(trial, child);
    const size = trial.size(5_000, 2_000);
    const timeRuns = async (count) => {
      const work = { count, steps: STEPS, concurrency: CONCURRENCY };
      if (trial.contender !== 'dbos') return (await call('runs', work)).took;
      await child.call('open', { uri: (await trial.database()).uri });
      return child.call('timeRuns', work).finally(() => child.call('close'));
    };
    await timeRuns(Math.ceil(size / 10));
    const rate = (size * STEPS * 1_000) / (await timeRuns(size));
    if (!HOMES.includes(trial.contender)) return { size, rate };

    const { ranAt } = await call('runs', { count: 1, steps: 1_000 });
    const growth = (ranAt[999] - ranAt[899]) / (ranAt[100] - ranAt[0]);
    await call('fanOut', { count: 1_000 });
    const fanOut = await call('fanOut', { count: 1_000 });

    const { uri } = await trial.database();
    const ids = await call('listen', { uri, count: trial.size(100) });
    await caller(trial, trial.spawn('producer'))('send', { uri, ids });
    await sleep(500);
    const late = await call('close', { uri });
    if (late.notice.length !== ids.length) throw new Error('A notice was lost');

    const plain = (await drain(trial, { count: trial.size(30_000) })).rate;
    const [notice, atOnce] = [median(late.notice), median(late.plain)];
    return {
      size,
      rate,
      plain,
      growth,
      notice,
      atOnce,
      fanOut: fanOut.children,
      fanOutPlain: fanOut.plain,
    };
  },

  targets: (figure) => [
    { ...againstReleased(figure, 'steps a second on MongoDB', 'rate'), atLeast: 0.9 },
    {
      ...againstReleased(figure, 'steps a second on PostgreSQL', 'rate', '-postgres'),
      atLeast: 0.9,
    },
    ...onBoth(
      figure,
      'steps a second ÷ the less of 3,000 and a third of the drain',
      (of) => of('rate') / Math.min(3_000, of('plain') / 3),
      { atLeast: 1 },
    ),
    {
      name: 'steps on PostgreSQL ÷ DBOS',
      value: figure('rate', 'pitstop-postgres') / figure('rate', 'dbos'),
      above: 1,
    },
    ...onBoth(figure, 'the last hundred steps ÷ the first', (of) => of('growth'), { atMost: 2 }),
    ...onBoth(figure, "a notice's lateness ÷ a store's", (of) => of('notice') / of('atOnce'), {
      atMost: 2,
    }),
    ...onBoth(figure, 'children ÷ plain messages', (of) => of('fanOut') / of('fanOutPlain'), {
      below: 3,
    }),
  ],
};

export const asleep = {
  name: 'asleep',
  table: TABLE,
  contenders: HOMES,
  once: true,
  last: true,
  figures: {
    asleepRequests: 'idle, 100,000 asleep (requests/s)',
    plainRequests: 'idle, 100,000 plain (requests/s)',
    asleepHeap: 'idle, 100,000 asleep (MiB of live heap)',
    plainHeap: 'idle, 100,000 plain (MiB of live heap)',
  },

  async run(trial) {
    const result = { size: trial.size(100_000) };
    const seconds = Math.max(5, 20 * trial.options.scale);
    for (const kind of ['asleep', 'plain']) {
      const [database, loader, worker] = [
        await trial.database(),
        trial.spawn('loader'),
        trial.spawn('worker'),
      ];
      const { uri } = database;
      await caller(trial, loader)('fill', { uri, count: result.size, asleep: kind === 'asleep' });
      await caller(trial, worker)('idle', { uri });
      await sleep(2_000);
      const before = await database.requests();
      await sleep(seconds * 1_000);
      result[`${kind}Requests`] = ((await database.requests()) - before) / seconds;
      result[`${kind}Heap`] = (await worker.call('liveHeap')) / 2 ** 20;
      await caller(trial, worker)('close', { uri });
    }
    return result;
  },

  targets: (figure) => [
    ...onBoth(
      figure,
      'idle requests a second, asleep less plain',
      (of) => of('asleepRequests') - of('plainRequests'),
      { atMost: 0.1 },
    ),
    ...onBoth(figure, 'idle heap, asleep ÷ plain', (of) => of('asleepHeap') / of('plainHeap'), {
      atMost: 1.02,
    }),
  ],
};
