import { drain } from '../harness/drain.mjs';
import { againstReleased } from '../harness/released.mjs';
import { costFigures } from '../harness/cost.mjs';

const PEERS = ['graphile-worker', 'bullmq-postgres'];

export default {
  name: 'postgres',
  table: 'PostgreSQL',
  contenders: ['pitstop-postgres', 'released-postgres', ...PEERS],
  figures: {
    rate: 'drain, empty handler (messages/s)',
    requests: 'drain, empty handler (statements a message)',
    ...costFigures('drain, empty handler'),
  },
  async run(trial) {
    const size = trial.size(50_000, 3000);
    return { size, ...(await drain(trial, { count: size })) };
  },
  targets(figure) {
    const [pitstop, ...peers] = ['pitstop-postgres', ...PEERS].map((contender) =>
      figure('rate', contender),
    );
    const value = pitstop / Math.max(...peers);
    return [
      { name: 'PostgreSQL drain ÷ the fastest peer there', value, atLeast: 1 },
      againstReleased(figure, 'PostgreSQL drain', 'rate', '-postgres'),
    ];
  },
};
