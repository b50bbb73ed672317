import { drain } from '../harness/drain.mjs';
import { CONCURRENCY } from '../settings.mjs';

const handlerTime = 10;

export default {
  name: 'drain-10ms',
  contenders: ['pitstop', 'floor', 'agenda', 'mongo-jobs', 'bullmq'],
  figures: {
    rate: 'drain, 10 ms handler (messages/s)',
    requests: 'drain, 10 ms handler (requests a message)',
  },
  async run(trial) {
    const size = trial.size(5000, 600);
    return { size, ...(await drain(trial, { count: size, handlerTime })) };
  },
  targets: (figure) => [
    {
      name: `10 ms handler ÷ what ${CONCURRENCY} slots allow`,
      value: figure('rate') / ((CONCURRENCY * 1000) / handlerTime),
      atLeast: 0.9,
    },
  ],
};
