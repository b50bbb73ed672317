import { itWithReleases } from '../../support/load-release.js';
import { backends } from '../../support/backends.js';
import { old } from './versions.js';

/** Each case has a store of its own and mostly waits for its server, so several can run at once. */
const CASES_AT_ONCE = 4;

async function failuresOf(cases, atOnce) {
  const waiting = [...cases];
  const failures = [];
  async function runWaitingCases() {
    while (waiting.length > 0) {
      const { name, run } = waiting.shift();
      await run().catch((error) => failures.push(`${name}: ${error}`));
    }
  }
  await Promise.all(Array.from({ length: atOnce }, runWaitingCases));
  return failures;
}

for (const backend of backends) {
  backend.describe(`the present ${backend.name} backend`, () => {
    itWithReleases(
      "passes 0.2.0's conformance suite",
      async () => {
        const cases = old.storageConformance(backend.create);
        expect(cases.length).toBeGreaterThan(100);
        // A case of races opens many connections, so several at once would pass the server's limit.
        const races = cases.filter(({ name }) => name.startsWith('races'));
        const others = cases.filter((each) => !races.includes(each));
        expect(await failuresOf(others, CASES_AT_ONCE)).toEqual([]);
        expect(await failuresOf(races, 1)).toEqual([]);
      },
      180_000,
    );
  });
}
