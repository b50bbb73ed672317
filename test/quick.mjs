// npm run test:quick -- [JEST OPTION...]
// Runs the tests of the source's logic on the memory backend, and starts no server.
import { spawnSync } from 'node:child_process';
import { ROOT } from '../scripts/node.mjs';

const FOLDERS = [
  ...['core', 'engine', 'features', 'handlers', 'module', 'observability', 'producer', 'testing'],
  'storage/conformance',
];
/** These suites take most of the time, as they try thousands of generated cases. */
const SLOW = ['properties.spec', 'model.spec', 'rrule-reference'];

const { status } = spawnSync(
  process.execPath,
  [
    ...['--max-semi-space-size=64', '--experimental-vm-modules'],
    ...['--disable-warning=ExperimentalWarning', 'node_modules/jest/bin/jest.js'],
    ...FOLDERS.map((folder) => `test/${folder}`),
    ...SLOW.map((pattern) => `--testPathIgnorePatterns=${pattern}`),
    '--maxWorkers=2',
    ...process.argv.slice(2),
  ],
  { cwd: ROOT, env: { ...process.env, PITSTOP_TEST_ON: 'memory' }, stdio: 'inherit' },
);
process.exit(status ?? 1);
