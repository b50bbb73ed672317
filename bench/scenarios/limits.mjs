import { setTimeout as sleep } from 'node:timers/promises';
import { callAll } from '../harness/deliveries.mjs';
import { drain, load, timeWorkers } from '../harness/drain.mjs';
import { busiest, HOMES, onBoth, TABLE } from '../harness/features.mjs';

const PROCESSES = 4;
const RATE = { max: 1_000, per: 1_000 };
const [SLOTS, HANDLER_TIME] = [50, 100];

export default {
  name: 'limits',
  table: TABLE,
  contenders: [...HOMES, 'bullmq'],
  once: true,
  last: true,
  figures: {
    rate: 'a rate of 1,000 a second, 4 processes (messages/s)',
    busiest: 'the most starts in any one second',
    waiting: 'waiting for a rate (requests a second, each process)',
    slots: '50 at once, 100 ms handler, 4 processes (messages/s)',
  },
  async run(trial) {
    const size = trial.size(30_000);
    const workers = Array.from({ length: PROCESSES }, () => trial.spawn('worker'));
    const database = await trial.database();
    await load(workers[0], database, { count: size });
    const { ledgers } = await timeWorkers(workers, database, {
      count: size,
      perTopic: { rate: RATE },
      waiting: true,
    });
    const starts = ledgers
      .flatMap(({ deliveredAt }) => [...deliveredAt].filter(Boolean))
      .sort((a, b) => a - b);

    const limited = {
      count: trial.size(5_000),
      processes: PROCESSES,
      handlerTime: HANDLER_TIME,
      perTopic: { concurrency: SLOTS },
    };
    return {
      size,
      // The first period's starts come at once, and so do not count.
      rate: ((size - RATE.max) * 1_000) / (starts.at(-1) - starts[0]),
      busiest: busiest(starts, RATE.per),
      waiting: await waitingCost(workers, await trial.database()),
      slots: (await drain(trial, limited)).rate,
    };
  },
  targets: (figure) => [
    ...onBoth(figure, 'the busiest second ÷ the rate', (of) => of('busiest') / RATE.max, {
      atMost: 1,
    }),
    ...onBoth(figure, 'a backlog ÷ the rate', (of) => of('rate') / RATE.max, { atLeast: 0.95 }),
    ...onBoth(figure, 'waiting, requests a second', (of) => of('waiting'), { atMost: 3 }),
    ...onBoth(
      figure,
      'a backlog ÷ what 50 at once allow',
      (of) => (of('slots') * HANDLER_TIME) / SLOTS / 1_000,
      { atLeast: 0.95 },
    ),
  ],
};

async function waitingCost(workers, database) {
  if (!database.requests) return undefined;
  await load(workers[0], database, { count: 100 });
  await callAll(workers, 'open', {
    uri: database.uri,
    count: 100,
    perTopic: { rate: { max: 10, per: 3_600_000 } },
  });
  await callAll(workers, 'start');
  await sleep(1_000);
  const before = await database.requests();
  await sleep(4_000);
  const requests = (await database.requests()) - before;
  await callAll(workers, 'close');
  return requests / 4 / PROCESSES;
}
