import { timeStores } from '../harness/storing.mjs';
import { againstReleased } from '../harness/released.mjs';

export default {
  name: 'store-many',
  contenders: ['pitstop', 'released', 'floor', 'pitstop-sqlite'],
  figures: { rate: 'storeMany (messages/s)' },
  async run(trial) {
    const size = trial.size(100_000);
    const [{ value: rate }] = await timeStores(trial, trial.spawn('producer'), 'storeMany', {
      count: size,
    });
    return { size, rate };
  },
  targets: (figure) => [
    {
      name: 'storeMany ÷ the bare bulk write',
      value: figure('rate') / figure('rate', 'floor'),
      atLeast: 0.7,
    },
    againstReleased(figure, 'storeMany', 'rate'),
  ],
};
