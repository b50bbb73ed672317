import { drain } from '../harness/drain.mjs';
import { againstReleased } from '../harness/released.mjs';

export default {
  name: 'drain',
  contenders: [
    'pitstop',
    'released',
    'floor',
    'agenda',
    'mongo-jobs',
    'bullmq',
    'bullmq-everysec',
    'pitstop-sqlite',
  ],
  figures: {
    rate: 'drain, empty handler (messages/s)',
    requests: 'drain, empty handler (requests a message)',
  },
  async run(trial) {
    const size = trial.size(30_000, 1000);
    return { size, ...(await drain(trial, { count: size })) };
  },
  targets(figure) {
    const over = (...peers) => figure('rate') / Math.max(...peers.map((p) => figure('rate', p)));
    return [
      { name: 'drain ÷ the faster MongoDB peer', value: over('agenda', 'mongo-jobs'), atLeast: 30 },
      { name: 'drain ÷ BullMQ at equal durability', value: over('bullmq'), above: 1 },
      { name: 'drain ÷ the bare driver', value: over('floor'), atLeast: 0.7 },
      againstReleased(figure, 'drain', 'rate'),
    ];
  },
};
