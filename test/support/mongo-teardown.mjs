// Jest's global teardown. It runs after the summary, so a skip is the last thing on the screen.
import { HOW_TO_SUPPLY_MONGOD } from '../../scripts/mongod.mjs';

export default async function teardown() {
  if (globalThis.sharedMongo) return globalThis.sharedMongo.dispose();

  console.error(
    '\nThe MongoDB suites were SKIPPED: no mongod was found, and none could be fetched.',
  );
  console.error(HOW_TO_SUPPLY_MONGOD);
  if (process.env.CI === 'true') {
    console.error('Under CI=true that is a failure.');
    process.exitCode = 1;
  }
}
