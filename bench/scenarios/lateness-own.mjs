import { setTimeout as sleep } from 'node:timers/promises';
import { closeAndCheck, lastAck } from '../harness/deliveries.mjs';
import { median } from '../harness/statistics.mjs';
import { now } from '../settings.mjs';

const GAP = 20;

export default {
  name: 'lateness-own',
  table: 'Stored by the process that handles it',
  contenders: ['pitstop', 'pitstop-postgres'],
  figures: {
    late: "from the store's answer to the handler, p50 (ms)",
    write: 'a bare durable write, p50 (ms)',
  },
  async run(trial) {
    const size = trial.size(200);
    const [database, worker, count] = [await trial.database(), trial.spawn('worker'), 2 * size];
    await worker.call('open', { uri: database.uri, count, waiting: true });
    await worker.call('start');
    const storedAt = await worker.call('trickle', {
      from: 0,
      to: count,
      gap: GAP,
      fromAnswer: true,
    });
    await lastAck([worker], count);
    const [{ deliveredAt }] = await closeAndCheck([worker], count);

    const writes = [];
    while (writes.length < size) {
      const startedAt = await sleep(GAP).then(now);
      await database.write();
      writes.push(now() - startedAt);
    }
    // The first half warms up.
    const late = storedAt.map((at, n) => deliveredAt[n] - at).slice(size);
    return { size, late: median(late), write: median(writes) };
  },
  targets: (figure) => [
    {
      name: 'from store to handler ÷ one majority write',
      value: figure('late') / figure('write'),
      atMost: 1,
    },
  ],
};
