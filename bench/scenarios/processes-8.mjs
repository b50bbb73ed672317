import { drain } from '../harness/drain.mjs';
import { CONCURRENCY } from '../settings.mjs';
import { costFigures } from '../harness/cost.mjs';

const processes = 8;
const handlerTime = 100;

export default {
  name: 'processes-8',
  table: 'At scale',
  contenders: ['pitstop'],
  figures: {
    rate: '8 processes, 100 ms handler (messages/s)',
    requests: '8 processes, 100 ms handler (requests a message)',
    ...costFigures('8 processes, 100 ms handler'),
    evenness: '8 processes, the least busy ÷ the busiest',
  },
  async run(trial) {
    const size = trial.size(8000);
    const { ledgers, ...result } = await drain(trial, { count: size, processes, handlerTime });
    const shares = ledgers.map((ledger) => ledger.handled);
    return { size, ...result, evenness: Math.min(...shares) / Math.max(...shares) };
  },
  targets: (figure) => [
    {
      name: '8 processes ÷ what their slots allow',
      value: figure('rate') / ((processes * CONCURRENCY * 1000) / handlerTime),
      atLeast: 0.9,
    },
    { name: '8 processes, the least busy ÷ the busiest', value: figure('evenness'), atLeast: 0.8 },
  ],
};
