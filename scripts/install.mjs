// node scripts/install.mjs [FOLDER...]
// Installs what each folder's lockfile names, unless it is there: so a fresh clone just runs.
// It has no dependency of its own.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

// The last two undo settings that a command such as `npm pack --dry-run` hands down.
const INSTALL =
  'npm install --no-save --include=dev --no-audit --prefer-offline --loglevel=error ' +
  '--no-dry-run --no-global';

function packagesIn(lockfile) {
  return existsSync(lockfile) ? JSON.parse(readFileSync(lockfile, 'utf8')).packages : {};
}

function isInstalled(folder) {
  // npm writes this second lockfile when an install has ended well.
  const installed = packagesIn(join(folder, 'node_modules/.package-lock.json'));
  return Object.entries(packagesIn(join(folder, 'package-lock.json')))
    .filter(([path, wanted]) => path.startsWith('node_modules/') && !wanted.optional)
    .every(([path, wanted]) => path in installed && installed[path].version === wanted.version);
}

for (const name of ['.', ...process.argv.slice(2)]) {
  const folder = resolve(ROOT, name);
  if (isInstalled(folder)) continue;
  console.error(`Installing the dependencies of ${folder}. This can take a few minutes.`);
  const { status } = spawnSync(INSTALL, {
    cwd: folder,
    shell: true,
    // The output of `npm pack` is read by programs.
    stdio: ['inherit', 2, 2],
    // The command that asked for the install builds what it needs, and only that.
    env: { ...process.env, PITSTOP_SKIP_BUILD: 'true' },
  });
  if (status !== 0) process.exit(status ?? 1);
}
