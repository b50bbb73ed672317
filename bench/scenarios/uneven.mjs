import { drain } from '../harness/drain.mjs';

export default {
  name: 'uneven',
  table: 'At scale',
  contenders: ['pitstop'],
  figures: {
    rate: 'handlers of 0 to 200 ms (messages/s)',
    requests: 'handlers of 0 to 200 ms (requests a message)',
  },
  async run(trial) {
    const size = trial.size(1500);
    return { size, ...(await drain(trial, { count: size, handlerTime: 100, uneven: true })) };
  },
  targets: (figure) => [
    {
      name: 'handlers of uneven length, requests a message',
      value: figure('requests'),
      below: 0.5,
    },
  ],
};
