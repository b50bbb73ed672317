import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth, TABLE } from '../harness/features.mjs';
import { now } from '../settings.mjs';

export default {
  name: 'keys',
  table: TABLE,
  contenders: HOMES,
  last: true,
  figures: {
    plain: 'drain, plain messages (messages/s)',
    batches: 'drain, batches of 100 (messages/s)',
    many: 'drain, five messages on each key (messages/s)',
    one: 'drain, all on one key (messages/s)',
    bare: 'a bare loop of durable writes (writes/s)',
  },
  async run(trial) {
    const size = trial.size(50_000);
    const rateOf = async (work) => (await drain(trial, work)).rate;
    return {
      size,
      plain: await rateOf({ count: size }),
      batches: await rateOf({ count: size, batchSize: 100 }),
      many: await rateOf({ count: size, keys: Math.ceil(size / 5) }),
      one: await rateOf({ count: trial.size(5_000), keys: 1 }),
      bare: await writeInTurn(await trial.database(), trial.size(2_000)),
    };
  },
  targets: (figure) => [
    ...onBoth(figure, 'batches ÷ the plain drain', (of) => of('batches') / of('plain'), {
      atLeast: 1,
    }),
    ...onBoth(figure, 'many keys ÷ the plain drain', (of) => of('many') / of('plain'), {
      atLeast: 0.25,
    }),
    ...onBoth(figure, 'one key ÷ the bare loop', (of) => of('one') / of('bare'), { atLeast: 0.5 }),
  ],
};

async function writeInTurn(database, count) {
  for (let n = 0; n < count / 10; n++) await database.write();
  const startedAt = now();
  for (let n = 0; n < count; n++) await database.write();
  return (count * 1_000) / (now() - startedAt);
}
