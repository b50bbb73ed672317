import { setTimeout as sleep } from 'node:timers/promises';
import { checkStored, closeAndCheck, lastAck } from '../harness/deliveries.mjs';
import { percentile } from '../harness/statistics.mjs';

const MONGO_PEERS = ['agenda', 'mongo-jobs'];
const PEERS = [...MONGO_PEERS, 'bullmq'];

export default {
  name: 'lateness',
  contenders: ['pitstop', ...PEERS],
  figures: {
    atOnce50: 'lateness, due at once, p50 (ms)',
    atOnce99: 'lateness, due at once, p99 (ms)',
    ahead50: 'lateness, due seconds ahead, p50 (ms)',
    ahead99: 'lateness, due seconds ahead, p99 (ms)',
    early: 'delivered early, in the worst run (messages)',
  },
  worst: ['early'],

  async run(trial) {
    const size = trial.size(200);
    const warmUp = Math.ceil(size / 4);
    const count = warmUp + 2 * size;
    const { uri } = await trial.database();
    const [worker, producer] = [trial.spawn('worker'), trial.spawn('producer')];
    await worker.call('open', { uri, count, waiting: true });
    await producer.call('open', { uri, producer: true });
    await worker.call('start');
    // A change stream opens in the background.
    await sleep(300);

    const dueAt = [];
    const trickle = async (more, ahead) => {
      const range = { from: dueAt.length, to: dueAt.length + more };
      dueAt.push(...(await producer.call('trickle', { ...range, gap: 20, ahead })));
      await lastAck([worker], dueAt.length);
    };
    await trickle(warmUp);
    await trickle(size);
    await trickle(size, 2000);

    await checkStored(producer, 0);
    const [{ deliveredAt }] = await closeAndCheck([worker], count);
    const late = dueAt.map((due, n) => deliveredAt[n] - due);
    const [atOnce, ahead] = [late.slice(warmUp, -size), late.slice(-size)];
    return {
      size,
      atOnce50: percentile(atOnce, 0.5),
      atOnce99: percentile(atOnce, 0.99),
      ahead50: percentile(ahead, 0.5),
      ahead99: percentile(ahead, 0.99),
      early: ahead.filter((time) => time < 0).length,
    };
  },

  targets(figure) {
    const target = (name, key, peers) => ({
      name,
      value: figure(key) / Math.min(...peers.map((peer) => figure(key, peer))),
      below: 1,
    });
    return [
      target('lateness at once, p50 ÷ the better MongoDB peer', 'atOnce50', MONGO_PEERS),
      target('lateness at once, p99 ÷ the better MongoDB peer', 'atOnce99', MONGO_PEERS),
      target('lateness seconds ahead, p99 ÷ the best peer', 'ahead99', PEERS),
      { name: 'messages delivered early', value: figure('early'), atMost: 0 },
    ];
  },
};
