import { itWithReleases } from '../../support/load-release.js';
import { backends } from '../../support/backends.js';
import { old } from './versions.js';

/** Each case has a store of its own and mostly waits for its server, so several can run at once. */
const CASES_AT_ONCE = 6;

async function failuresOf(cases) {
  const waiting = [...cases];
  const failures = [];
  async function runWaitingCases() {
    while (waiting.length > 0) {
      const { name, run } = waiting.shift();
      await run().catch((error) => failures.push(`${name}: ${error}`));
    }
  }
  await Promise.all(Array.from({ length: CASES_AT_ONCE }, runWaitingCases));
  return failures;
}

for (const backend of backends) {
  backend.describe(`the present ${backend.name} backend`, () => {
    itWithReleases(
      "passes 0.2.0's conformance suite",
      async () => {
        const cases = old.storageConformance(backend.create);
        expect(cases.length).toBeGreaterThan(100);
        expect(await failuresOf(cases)).toEqual([]);
      },
      180_000,
    );
  });
}
