// Builds a release from this repository's history, for tests and benchmarks to run beside the
// present source. Each build is kept in .cache, and uses the checkout's node_modules.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

/** The commit of each release, by the release's name. */
const COMMITS = {
  '0.1.0': '455cfaa',
  '0.2.0': 'bc42221',
};

/** The fault harness rolls back to this release, and the benchmark compares with it. */
export const PREVIOUS_RELEASE = '0.2.0';

const run = promisify(execFile);
const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** Gives the folder in which `buildRelease` puts the ES modules of a release. */
export function modulesOfRelease(name) {
  return join(folderOf(name), 'dist/esm');
}

/** Builds a release unless it is built already, and gives the folder of its ES modules. */
export async function buildRelease(name) {
  const folder = folderOf(name);
  if (existsSync(folder)) return modulesOfRelease(name);

  await mkdir(join(ROOT, '.cache'), { recursive: true });
  // The build is made aside and then renamed, so that a second process never sees half of it.
  const draft = await mkdtemp(`${folder}-`);
  try {
    await extractSource(name, draft);
    await compile(draft);
    await rename(draft, folder).catch((error) => {
      // Another process may have finished the same build first, and that one serves as well.
      if (!existsSync(folder)) throw error;
    });
    return modulesOfRelease(name);
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

/** Gives the names of the releases that cannot be built here, as in a shallow clone or an archive. */
export async function findMissingReleases() {
  const missing = [];
  for (const [name, commit] of Object.entries(COMMITS)) {
    if (existsSync(folderOf(name))) continue;
    await run('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).catch(() =>
      missing.push(name),
    );
  }
  return missing;
}

function folderOf(name) {
  if (!Object.hasOwn(COMMITS, name)) {
    const names = Object.keys(COMMITS).join(', ');
    throw new Error(`No release is named "${name}". The releases are: ${names}.`);
  }
  return join(ROOT, `.cache/released-${COMMITS[name]}`);
}

async function extractSource(name, folder) {
  const commit = COMMITS[name];
  const archive = join(folder, 'source.tar');
  const paths = ['src', 'package.json', 'tsconfig.json', 'tsconfig.build.json'];
  try {
    await run('git', ['archive', '-o', archive, commit, ...paths], { cwd: ROOT });
  } catch (cause) {
    throw new Error(`Release ${name} needs commit ${commit}. Run: git fetch --unshallow`, {
      cause,
    });
  }
  await run('tar', ['-xf', archive], { cwd: folder });
}

async function compile(folder) {
  // The dashboard is left out, because its page needs a build of its own and no test uses it.
  await rm(join(folder, 'src/admin'), { recursive: true });
  const tsc = [join(ROOT, 'node_modules/typescript/bin/tsc'), '-p', 'tsconfig.build.json'];
  await run(process.execPath, [...tsc, '--noCheck', '--declaration', 'false'], { cwd: folder });
}
