import { drain } from '../harness/drain.mjs';

const PEERS = ['graphile-worker', 'bullmq-postgres'];

export default {
  name: 'postgres',
  table: 'PostgreSQL',
  contenders: ['pitstop-postgres', ...PEERS],
  figures: {
    rate: 'drain, empty handler (messages/s)',
    requests: 'drain, empty handler (statements a message)',
  },
  async run(trial) {
    const size = trial.size(50_000, 3000);
    return { size, ...(await drain(trial, { count: size })) };
  },
  targets(figure) {
    const [pitstop, ...peers] = this.contenders.map((contender) => figure('rate', contender));
    const value = pitstop / Math.max(...peers);
    return [{ name: 'PostgreSQL drain ÷ the fastest peer there', value, atLeast: 1 }];
  },
};
