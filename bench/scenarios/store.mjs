import { timeStores } from '../harness/storing.mjs';
import { againstReleased } from '../harness/released.mjs';
import { costFigures } from '../harness/cost.mjs';

/** These drop a second store of an id, which is not the same work as replacing it. */
const CANNOT_REPLACE = ['mongo-jobs', 'bullmq'];

export default {
  name: 'store',
  contenders: [
    'pitstop',
    'released',
    'agenda',
    'mongo-jobs',
    'bullmq',
    'pitstop-sqlite',
    'pitstop-postgres',
    'released-postgres',
  ],
  figures: {
    generated: 'store, 50 callers, generated ids (messages/s)',
    ...costFigures('store, generated ids'),
    known: 'store, 50 callers, known ids, new (messages/s)',
    replaced: 'store, 50 callers, known ids, stored already (messages/s)',
    replacedCpu: 'store, ids stored already (server CPU, µs a message)',
  },
  async run(trial) {
    const size = trial.size(10_000, 1500);
    const child = trial.spawn('producer');
    const time = (knownIds, passes) =>
      timeStores(trial, child, 'storeEach', { count: size, callers: 50, knownIds }, passes);
    const [generated] = await time(false, 1);
    const [known, replaced] = await time(true, CANNOT_REPLACE.includes(trial.contender) ? 1 : 2);
    return {
      size,
      ...generated,
      generated: generated.value,
      known: known.value,
      replaced: replaced?.value,
      replacedCpu: replaced?.serverCpu,
    };
  },
  targets(figure) {
    const over = (peer, name) => figure(name) / figure(name, peer);
    return [
      {
        name: 'store, generated ids ÷ BullMQ syncing each write',
        value: over('bullmq', 'generated'),
        atLeast: 1,
      },
      { name: 'store, ids stored already ÷ Agenda', value: over('agenda', 'replaced'), atLeast: 4 },
      againstReleased(figure, 'store, generated ids', 'generated'),
      againstReleased(figure, 'store, new known ids', 'known'),
      againstReleased(figure, 'store, ids stored already', 'replaced'),
      againstReleased(figure, 'PostgreSQL store, generated ids', 'generated', '-postgres'),
      againstReleased(figure, 'PostgreSQL store, ids stored already', 'replaced', '-postgres'),
    ];
  },
};
