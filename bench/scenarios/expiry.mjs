import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth, TABLE } from '../harness/features.mjs';

export default {
  name: 'expiry',
  table: TABLE,
  contenders: HOMES,
  last: true,
  figures: {
    fresh: 'a backlog of 100,000, delivered (messages/s)',
    stale: 'the same, expired (messages/s)',
  },
  async run(trial) {
    const size = trial.size(100_000);
    const fresh = await drain(trial, { count: size });
    const stale = await drain(trial, { count: size, stale: true });
    if (stale.ledgers.some(({ handled }) => handled > 0))
      throw new Error('A stale message was delivered');
    return { size, fresh: fresh.rate, stale: stale.rate };
  },
  targets: (figure) =>
    onBoth(figure, 'expiring ÷ delivering', (of) => of('stale') / of('fresh'), { atLeast: 1 }),
};
