import { median } from '../harness/statistics.mjs';
import { timeStores } from '../harness/storing.mjs';

export default {
  name: 'store-alone',
  contenders: ['pitstop', 'floor'],
  figures: { time: 'a lone store, p50 (ms)' },
  async run(trial) {
    const size = trial.size(500);
    const [{ value: times }] = await timeStores(trial, trial.spawn('producer'), 'storeAlone', {
      count: size,
    });
    return { size, time: median(times) };
  },
  // Waiting for a batch takes a timer, and the shortest timer is 1 ms.
  targets: (figure) => [
    {
      name: 'a lone store − a bare insert (ms)',
      value: figure('time') - figure('time', 'floor'),
      below: 1,
    },
  ],
};
