// node scripts/build.mjs [FOLDER]
// Builds the library with its types into FOLDER/esm and FOLDER/cjs. FOLDER is dist by default.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const NEST = join(ROOT, 'node_modules/@nestjs/cli/bin/nest.js');
const FORMATS = [
  { name: 'esm', type: 'module', options: {} },
  {
    name: 'cjs',
    type: 'commonjs',
    // The same source has just been checked.
    options: { module: 'commonjs', moduleResolution: 'bundler', noCheck: true },
  },
];

if (process.env.PITSTOP_SKIP_BUILD === 'true') process.exit();

// The page becomes a source file, so it goes first.
await import('./build-admin.mjs');

const output = resolve(process.argv[2] ?? join(ROOT, 'dist'));
mkdirSync(join(ROOT, '.cache'), { recursive: true });
const scratch = mkdtempSync(join(ROOT, '.cache/build-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));

for (const { name, type, options } of FORMATS) {
  const outDir = join(output, name);
  rmSync(outDir, { recursive: true, force: true });

  // `nest build` takes compiler options only from a file.
  const config = join(scratch, `${name}.json`);
  const compilerOptions = { ...options, outDir };
  writeFileSync(config, JSON.stringify({ extends: '../../tsconfig.build.json', compilerOptions }));
  const args = [NEST, 'build', '--path', relative(ROOT, config)];
  const { status } = spawnSync(process.execPath, args, { cwd: ROOT, stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);

  writeFileSync(join(outDir, 'package.json'), `${JSON.stringify({ type })}\n`);
}
