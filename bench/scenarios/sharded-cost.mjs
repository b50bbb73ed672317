import { costFigures } from '../harness/cost.mjs';
import { drain } from '../harness/drain.mjs';

export default {
  name: 'sharded-cost',
  table: 'What a cluster costs',
  contenders: ['pitstop', 'pitstop-sharded'],
  last: true,
  figures: {
    rate: 'drain, empty handler (messages/s)',
    ...costFigures('drain, empty handler'),
    routerCpu: "of the servers' CPU, the router's (µs a message)",
  },
  async run(trial) {
    const size = trial.size(30_000);
    return { size, ...(await drain(trial, { count: size })) };
  },
  targets: () => [],
};
