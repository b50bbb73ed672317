// node scripts/sqlite.mjs [--optimised]
// Gives better-sqlite3 its binary. package.json keeps npm from doing so, as most commands need none
// and a compile takes over a minute. With no optimiser it takes under half of that, which suits all
// but the benchmark. A prebuilt binary is used wherever one can be fetched.
import { exec, spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { ROOT } from './node.mjs';

const PACKAGE = 'node_modules/better-sqlite3';
const BINARY = join(PACKAGE, 'build/Release/better_sqlite3.node');
const UNOPTIMISED = join(ROOT, PACKAGE, 'build/unoptimised');

/** It is built aside, so that this can begin before the project's own install has ended. */
export async function provideSqlite({ optimised = false, installed } = {}) {
  const works = () =>
    spawnSync(process.execPath, ['-e', `require('./${PACKAGE}')(':memory:')`], { cwd: ROOT })
      .status === 0 && !(optimised && existsSync(UNOPTIMISED));
  // An install may replace what is there.
  if (works()) await installed;
  if (works()) return;

  console.error('Fetching or compiling SQLite.');
  const { packages } = JSON.parse(await readFile(join(ROOT, 'package-lock.json'), 'utf8'));
  const manifest = {
    dependencies: { 'better-sqlite3': packages[PACKAGE].version },
    allowScripts: { 'better-sqlite3': true },
  };
  const folder = await mkdtemp(join(tmpdir(), 'pitstop-sqlite-'));
  try {
    await writeFile(join(folder, 'package.json'), JSON.stringify(manifest));
    const env = { ...(!optimised && { CFLAGS: '-O0', CXXFLAGS: '-O0' }), ...process.env };
    await promisify(exec)('npm install --no-audit --prefer-offline', { cwd: folder, env });
    await installed;
    await rm(join(ROOT, PACKAGE, 'build'), { recursive: true, force: true });
    await cp(join(folder, BINARY), join(ROOT, BINARY));
    if (!optimised) await writeFile(UNOPTIMISED, '');
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  await provideSqlite({ optimised: process.argv.includes('--optimised') });
}
