import fc from 'fast-check';
import { same } from '../../src/testing/conformance/same.js';
import { backends } from '../support/backends.js';
import { anyStep, Run } from './steps.js';

const SEED = Number(process.env.SEED ?? 1);

for (const backend of backends) {
  backend.describe(backend.name, () => {
    it('agrees with the model after every call of a random series of calls', async () => {
      const storage = (await backend.create())();
      await storage.open();

      const agrees = fc.asyncProperty(
        fc.array(anyStep, { maxLength: 80, size: 'max' }),
        async (steps) => {
          const run = new Run(storage);
          await run.clear();
          for (const step of steps) {
            await step.take(run);
            same(await storage.list({ limit: 100 }, run.now), run.model.list({}, run.now));
          }
        },
      );
      try {
        await fc.assert(agrees, {
          seed: SEED,
          numRuns: ['memory', 'sqlite'].includes(backend.name) ? 25 : 8,
        });
      } finally {
        await storage.close();
      }
    }, 240_000);
  });
}
