// npm run test:servers -- [WORD...]
// Runs the storage, transaction and wake-up tests on each server that Pitstop claims to support, or
// on those whose name has all these words, as in: sharded 7.0
import { spawnSync } from 'node:child_process';
import { ROOT } from '../../scripts/node.mjs';

const ON_ANY = ['conformance', 'model', 'edits'].map((name) => `test/storage/${name}.spec.ts`);
const BACKENDS = {
  mongo: {
    versions: ['6.0', '7.0', '8.0', '8.3'],
    shapes: ['standalone', 'replica-set', 'sharded'],
    suites: (shape) => [
      ...['transactions', 'wake-ups', 'index-builds'].map(
        (name) => `test/storage/mongo/${name}.spec.ts`,
      ),
      ...(shape === 'sharded' ? ['test/storage/mongo/cluster.spec.ts'] : []),
      ...(shape === 'replica-set' ? ['test/storage/mongo/settings.spec.ts'] : []),
    ],
  },
  postgres: {
    versions: ['14', '18'],
    shapes: ['direct', 'pgbouncer'],
    suites: (shape) =>
      shape === 'direct'
        ? ['test/storage/postgres']
        : ['transactions', 'pgbouncer'].map((name) => `test/storage/postgres/${name}`),
  },
};

const words = process.argv.slice(2);
const homes = Object.entries(BACKENDS)
  .flatMap(([backend, { versions, shapes, suites }]) =>
    versions.flatMap((version) =>
      shapes.map((shape) => ({ name: [backend, version, shape], suites: suites(shape) })),
    ),
  )
  .filter(({ name }) => words.every((word) => name.includes(word)));
if (homes.length === 0) {
  console.error(`No server is named by all of: ${words.join(', ')}.`);
  process.exit(2);
}

const outcomes = homes.map(({ name, suites }) => {
  const began = Date.now();
  const jest = ['--experimental-vm-modules', '--disable-warning=ExperimentalWarning'];
  const args = [...jest, 'node_modules/jest/bin/jest.js', ...ON_ANY, ...suites];
  const env = { ...process.env, PITSTOP_TEST_ON: name.join(' ') };
  console.error(`\n==> ${name.join(' ')}`);
  const { status } = spawnSync(process.execPath, args, { cwd: ROOT, env, stdio: 'inherit' });
  return { name: name.join(' '), ok: status === 0, took: Math.round((Date.now() - began) / 1_000) };
});

for (const { name, ok, took } of outcomes)
  console.log(`${ok ? 'ok' : 'FAILED'} ${name} (${took} s)`);
process.exit(outcomes.every(({ ok }) => ok) ? 0 : 1);
