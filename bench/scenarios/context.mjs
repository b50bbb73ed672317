import { drain } from '../harness/drain.mjs';
import { HOMES, onBoth } from '../harness/features.mjs';
import { timeStores } from '../harness/storing.mjs';

/** An `AsyncLocalStorage` slows its whole process down, so each figure gets a fresh one. */
async function store(trial, work) {
  const child = trial.spawn('producer');
  const [{ value }] = await timeStores(trial, child, 'storeEach', { ...work, callers: 50 });
  await child.end();
  return value;
}

export default {
  name: 'context',
  table: 'Context',
  contenders: HOMES,
  last: true,
  figures: {
    drainOff: 'drain, no context (messages/s)',
    drainOn: 'drain, with context (messages/s)',
    storeOff: 'store, no context (messages/s)',
    storeOn: 'store, with context (messages/s)',
  },

  async run(trial) {
    const size = trial.size(30_000);
    return {
      size,
      drainOff: (await drain(trial, { count: size })).rate,
      drainOn: (await drain(trial, { count: size, context: true })).rate,
      storeOff: await store(trial, { count: size }),
      storeOn: await store(trial, { count: size, context: true }),
    };
  },

  targets: (figure) =>
    ['drain', 'store'].flatMap((work) =>
      onBoth(figure, `${work} with context ÷ without`, (of) => of(`${work}On`) / of(`${work}Off`), {
        atLeast: 0.9,
      }),
    ),
};
