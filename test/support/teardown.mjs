// Jest's global teardown. It runs after the summary, so a skip is the last thing on the screen.
export default async function teardown() {
  const { mongo, missing } = globalThis.shared;
  await mongo?.dispose();
  if (missing.length === 0) return;

  console.error(`\nSome suites were SKIPPED.\n${missing.join('\n')}`);
  if (process.env.CI === 'true') {
    console.error('Under CI=true that is a failure.');
    process.exitCode = 1;
  }
}
