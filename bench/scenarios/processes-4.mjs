import { drain } from '../harness/drain.mjs';

export default {
  name: 'processes-4',
  table: 'At scale',
  contenders: ['pitstop'],
  figures: {
    one: '1 process, empty handler (messages/s)',
    four: '4 processes, empty handler (messages/s)',
    requests: '4 processes, empty handler (requests a message)',
  },
  async run(trial) {
    const size = trial.size(30_000);
    const one = await drain(trial, { count: size });
    const four = await drain(trial, { count: size, processes: 4 });
    return { size, one: one.rate, four: four.rate, requests: four.requests };
  },
  targets: (figure) => [
    { name: '4 processes ÷ 1', value: figure('four') / figure('one'), atLeast: 0.8 },
  ],
};
