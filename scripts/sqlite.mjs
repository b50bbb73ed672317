// node scripts/sqlite.mjs [--optimised]
// Gives better-sqlite3 its binary. package.json keeps npm from doing so, as most commands need none
// and a compile takes over a minute. With no optimiser it takes a third of that, which suits all
// but the benchmark. A prebuilt binary is used wherever one can be fetched.
import { spawnSync } from 'node:child_process';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ROOT } from './node.mjs';

const FOLDER = join(ROOT, 'node_modules/better-sqlite3');
const UNOPTIMISED = join(FOLDER, 'build/unoptimised');
const optimised = process.argv.includes('--optimised');

const loads = spawnSync(process.execPath, ['-e', "require('.')(':memory:')"], { cwd: FOLDER });
if (loads.status === 0 && !(optimised && existsSync(UNOPTIMISED))) process.exit();

console.error('Fetching or compiling SQLite.');
rmSync(join(FOLDER, 'build'), { recursive: true, force: true });
const { status, stdout, stderr } = spawnSync('npm run install', {
  cwd: FOLDER,
  shell: true,
  encoding: 'utf8',
  maxBuffer: Infinity,
  env: { JOBS: 'max', ...(!optimised && { CFLAGS: '-O0', CXXFLAGS: '-O0' }), ...process.env },
});
if (status !== 0) {
  console.error(stdout, stderr);
  process.exit(status ?? 1);
}
if (!optimised) writeFileSync(UNOPTIMISED, '');
