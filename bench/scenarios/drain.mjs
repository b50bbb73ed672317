import { drain } from '../harness/drain.mjs';
import { againstReleased } from '../harness/released.mjs';
import { costFigures } from '../harness/cost.mjs';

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
    'pitstop-three',
    'floor-three',
    'pitstop-distant',
  ],
  figures: {
    rate: 'drain, empty handler (messages/s)',
    requests: 'drain, empty handler (requests a message)',
    ...costFigures('drain, empty handler'),
  },
  async run(trial) {
    const size = trial.size(30_000, 1000);
    return { size, ...(await drain(trial, { count: size })) };
  },
  targets(figure) {
    const over = (peer) => figure('rate') / figure('rate', peer);
    return [
      { name: 'drain ÷ BullMQ syncing each write', value: over('bullmq'), atLeast: 1.5 },
      { name: 'drain ÷ BullMQ syncing each second', value: over('bullmq-everysec'), atLeast: 1 },
      { name: 'drain ÷ the bare driver', value: over('floor'), atLeast: 0.85 },
      againstReleased(figure, 'drain', 'rate'),
    ];
  },
};
