// npm runs this after an install in the clone, for `npm pack`, and twice for an install from the
// git URL: after it has installed the clone's dependencies, and again as it packs the clone.
import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { node, ROOT } from './node.mjs';

const { env } = process;
const JUST_BUILT = join(ROOT, '.cache/just-built');

if (env.PITSTOP_SKIP_BUILD === 'true') process.exit();
if (existsSync(JUST_BUILT)) {
  rmSync(JUST_BUILT);
  process.exit();
}

const fromGit = env._PACOTE_NO_PREPARE_ !== undefined;
const toWorkOn =
  !fromGit &&
  ['ci', 'install'].includes(env.npm_command) &&
  resolve(env.npm_config_local_prefix ?? '') === resolve(ROOT);

if (!fromGit && !toWorkOn) await node('scripts/install.mjs');
await Promise.all([
  node('scripts/build.mjs', '--unchecked'),
  toWorkOn && node('scripts/sqlite.mjs'),
]);

if (fromGit) {
  mkdirSync(join(ROOT, '.cache'), { recursive: true });
  writeFileSync(JUST_BUILT, '');
}
