import { DBOS } from '@dbos-inc/dbos-sdk';
import { inParallel } from '../child/parallel.mjs';

const run = DBOS.registerWorkflow(
  async (steps) => {
    for (let n = 0; n < steps; n++) await DBOS.runStep(async () => {}, { name: `step-${n}` });
  },
  { name: 'run' },
);

/** Only for steps. Its workflows are called directly, which spares it a queue and that queue's polling. */
export async function open({ uri }) {
  DBOS.setConfig({
    name: 'bench',
    systemDatabaseUrl: uri,
    systemDatabasePoolSize: 30,
    logLevel: 'error',
  });
  await DBOS.launch();
  return {
    runAll: ({ count, steps, concurrency }) =>
      inParallel(Array(count).fill(steps), concurrency, run),
    close: () => DBOS.shutdown(),
  };
}
