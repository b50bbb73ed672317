// Builds the released version from this repository's history, for tests and benchmarks to run
// beside the present one. It is kept in .cache, and uses the checkout's node_modules.
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const RELEASED = '455cfaa';

const run = promisify(execFile);
const ROOT = fileURLToPath(new URL('..', import.meta.url));
const FOLDER = join(ROOT, `.cache/released-${RELEASED}`);

/** The folder of its ES modules. */
export const RELEASED_BUILD = join(FOLDER, 'dist/esm');

export async function buildReleased() {
  if (existsSync(FOLDER)) return RELEASED_BUILD;
  await mkdir(join(ROOT, '.cache'), { recursive: true });
  // Built aside and then renamed, so that a second process never sees half of it.
  const draft = await mkdtemp(`${FOLDER}-`);
  try {
    const archive = join(draft, 'source.tar');
    const paths = ['src', 'package.json', 'tsconfig.json', 'tsconfig.build.json'];
    await run('git', ['archive', '-o', archive, RELEASED, ...paths], { cwd: ROOT }).catch(
      (cause) => {
        throw new Error(`Commit ${RELEASED} is needed. Run: git fetch --unshallow`, { cause });
      },
    );
    await run('tar', ['-xf', archive], { cwd: draft });
    await rm(join(draft, 'src/admin'), { recursive: true });
    const tsc = [join(ROOT, 'node_modules/typescript/bin/tsc'), '-p', 'tsconfig.build.json'];
    await run(process.execPath, [...tsc, '--noCheck', '--declaration', 'false'], { cwd: draft });
    await rename(draft, FOLDER).catch((error) => existsSync(FOLDER) || Promise.reject(error));
    return RELEASED_BUILD;
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}
