import { setTimeout as sleep } from 'node:timers/promises';
import { closeAndCheck } from '../harness/deliveries.mjs';
import { TOPICS, withFutureMillion } from '../harness/million.mjs';

export default {
  name: 'idle',
  table: 'At scale',
  contenders: ['pitstop'],
  million: 'future',
  once: true,
  figures: {
    requests: 'idle, a million stored (requests/s)',
    examined: 'idle, most keys or documents examined by a request',
    growth: 'idle, live heap at the end ÷ at the start',
  },
  run: (trial) =>
    withFutureMillion(trial, async ({ database, count }) => {
      const seconds = Math.max(5, 30 * trial.options.scale);
      const worker = trial.spawn('worker');
      await worker.call('open', { uri: database.uri, anyTopic: true });

      let requests, growth;
      // From the start, so that it takes in a pass of the leasing loop.
      const operations = await database.profile(async () => {
        await worker.call('start');
        await sleep(2000);
        const heap = await worker.call('liveHeap');
        const before = await database.requests();
        await sleep(seconds * 1000);
        requests = ((await database.requests()) - before) / seconds;
        growth = (await worker.call('liveHeap')) / heap;
      });
      await closeAndCheck([worker], 0);

      // A change stream reads the oplog, not the messages.
      const reads = operations.filter(({ op }) => op !== 'getmore');
      const counts = reads.flatMap((read) => [read.keysExamined ?? 0, read.docsExamined ?? 0]);
      return { size: count, requests, growth, examined: Math.max(...counts) };
    }),
  targets: (figure) => [
    { name: 'idle, requests a second', value: figure('requests'), atMost: 1 },
    {
      name: 'idle, no scan: most examined ÷ topics',
      value: figure('examined') / TOPICS,
      atMost: 3,
    },
    { name: 'idle, live heap at the end ÷ at the start', value: figure('growth'), atMost: 1.05 },
  ],
};
