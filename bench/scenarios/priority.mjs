import { setTimeout as sleep } from 'node:timers/promises';
import { load } from '../harness/drain.mjs';
import { HOMES, onBoth, TABLE } from '../harness/features.mjs';

const HIGH = 20;

export default {
  name: 'priority',
  table: TABLE,
  contenders: [...HOMES, 'bullmq'],
  once: true,
  last: true,
  figures: { worst: 'the latest of 20 high behind a million low (ms)' },
  async run(trial) {
    const size = trial.size(1_000_000);
    const database = await trial.database();
    const [worker, producer] = [trial.spawn('worker'), trial.spawn('producer')];
    await load(producer, database, { count: size, first: HIGH, priority: 'low' });
    await producer.call('open', { uri: database.uri, producer: true });
    await worker.call('open', { uri: database.uri, count: HIGH, waiting: true, handlerTime: 10 });
    await worker.call('start');
    await sleep(1_000);

    const storedAt = await producer.call('trickle', {
      from: 0,
      to: HIGH,
      gap: 100,
      priority: 'high',
    });
    await sleep(2_000);
    const { deliveredAt, handled } = await worker.call('close');
    if (handled > size || deliveredAt.includes(0))
      throw new Error('A high message did not pass the low ones');
    return { size, worst: Math.max(...storedAt.map((at, n) => deliveredAt[n] - at)) };
  },
  targets: (figure) =>
    onBoth(figure, 'high behind a million low (ms)', (of) => of('worst'), { below: 1_000 }),
};
